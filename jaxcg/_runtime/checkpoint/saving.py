"""When a run is saved, and its resumption."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcg._base import checks
from jaxcg._core.state import State
from jaxcg._runtime.checkpoint.contents import Contents
from jaxcg._runtime.checkpoint.store import Store
from jaxcg._runtime.chunks import Watcher
from jaxcg._runtime.job import Job
from jaxcg._runtime.processes import agree, spans_processes

_WORK_PER_SAVE = 50  # tuned: by default saving takes a fiftieth as long as solving


def check_arguments(directory: Any, every: Any, state: Any) -> None:
    if directory is None:
        raise ValueError("checkpoint_every needs a directory to save in: give checkpoint= too.")
    if state is not None:
        raise ValueError(
            "state and checkpoint each say where to continue from, so give only one. To begin a "
            "checkpointed run from an earlier result, pass its x as x0."
        )
    if every is not None and checks.real("checkpoint_every", every) < 0:
        raise ValueError(f"checkpoint_every is in seconds and cannot be negative, not {every}.")


def open_checkpoint(
    directory: Any, every: Any, job: Job, rule: Any, blank: State
) -> tuple[Job, State, contextlib.AbstractContextManager[Watcher]]:
    """The job and state to go on with, and the watcher that saves them."""
    shared = spans_processes((blank.x, job.setup))
    store, contents = Store(directory, shared=shared), Contents(job, rule, blank)
    if notes := store.open():
        state = contents.restore(store, notes, blank)
        # Limits count from the run's start. Leave room for what it has already spent.
        spent = {name: np.int32(notes["core"][name]) for name in ("nfev", "njev")}
        limits = {name: max(getattr(job.setup.limits, name), n) for name, n in spent.items()}
        job = job.with_limits(**limits)
    else:
        state = blank
        store.claim()
        contents.objective_at(state)  # compiled now, it will not count as time spent saving
    return job, state, _saver(store, contents, every, shared)


@contextlib.contextmanager
def _saver(store: Store, contents: Contents, every: Any, shared: bool) -> Iterator[Watcher]:
    due = -math.inf  # an early save shows at once whether saving works

    def watch(state: State, *, last: bool) -> None:
        nonlocal due
        started = time.monotonic()
        stopping = agree(interrupted.is_set(), shared)
        if last or stopping or agree(started >= due, shared):
            contents.save(store, state)
            now = time.monotonic()
            due = now + (_WORK_PER_SAVE * (now - started) if every is None else float(every))
        if stopping:
            raise KeyboardInterrupt

    with _deferred_interrupt() as interrupted:
        yield watch
    if interrupted.is_set():  # it came during the last save
        raise KeyboardInterrupt


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Note a first Ctrl-C, since within a chunk there is no state to save. A second one raises."""
    interrupted, usual = threading.Event(), signal.default_int_handler

    def note(*_: Any) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, usual)

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is usual
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        if ours:
            signal.signal(signal.SIGINT, usual)
