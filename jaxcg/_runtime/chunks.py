"""Run a solve from the host in short compiled chunks.

Between chunks Python can take a Ctrl-C, show progress, call back and save. The chunks pause the
one loop without changing its path, so their length does not affect the answer. The stages also
run between them, so each is compiled only if it is needed.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import NEVER
from jaxcg._base.status import Status
from jaxcg._base.vectors import Vector
from jaxcg._core import loop
from jaxcg._core.setup import Setup
from jaxcg._core.state import OWED, Phase, State
from jaxcg._core.stopping import unfinished
from jaxcg._runtime import aid as aids
from jaxcg._runtime import auto
from jaxcg._runtime.controls import OnHost
from jaxcg._runtime.job import Job
from jaxcg._runtime.look import look
from jaxcg._runtime.processes import agree, spans_processes
from jaxcg._runtime.result import Summary, incomplete, report
from jaxcg._runtime.stop import check

# All tuned.
_SECONDS = 1  # for a chunk, so that a Ctrl-C is taken soon
_SECONDS_PER_GIGABYTE = 15  # more on a CPU, where each chunk faults its work space in anew,
_MOST_SECONDS = 15  # up to this
_MOST_PASSES = 2**20


class Watcher(Protocol):
    """Sees the state after each chunk. The next chunk reuses its arrays, so keep none."""

    def __call__(self, state: State, *, last: bool) -> None: ...


class _News(NamedTuple):
    """What the host needs to know of a state. It comes in one array, so in one transfer."""

    going: Any
    due: Any  # more is to be done before the pause
    phase: Any
    incomplete: Any
    scaled: Any
    nit: Any
    spent: Any  # gradients


def run_in_chunks(
    job: Job,
    state: State,
    on_step: Callable[[State, Summary], bool] | None = None,
    watchers: Sequence[Watcher] = (),
    deadline: float = math.inf,
) -> tuple[State, Summary]:
    """Run `state`, which is donated, to its end. `on_step` returns True to stop it.

    `deadline` is a time by `time.perf_counter`.
    """
    shared, seconds = spans_processes((state.x, job.setup)), _chunk_seconds(state.x)
    pause = int(state.nit) + 1 if on_step else NEVER
    if state.aid is not None and not state.pace.aided:  # a traced call left room for one
        state = state.replace(aid=None)
    stages = loop.STAGES | check.stages(job.setup.method)
    while True:
        pass_seconds = job.programs.pass_seconds.get(_help_in(state))
        left = (deadline - time.perf_counter()) / 2  # half, since passes may slow down
        passes = agree(_chunk_length(min(seconds, left), pass_seconds), shared)
        state, news = run_chunk(job, state, pause=pause, gradients=passes)
        late = deadline < math.inf and agree(time.perf_counter() >= deadline, shared)
        if late := late and news.going and news.phase not in OWED:
            news = news._replace(going=False, due=False)
        if news.due and news.phase == Phase.LOOK:
            room = auto.growing_room(job.setup, state.x)
            state = look(OnHost(job.programs), job.setup, state, room)
            continue
        if news.due and news.phase in stages:
            staged = job.call(stages[news.phase], state.replace(aid=None), donate=True)
            state = staged.replace(aid=state.aid)
            continue

        going, summary = news.going, None
        if news.nit >= pause or not going:
            shares = not (on_step or news.incomplete or news.scaled) and _holds_jac(state)
            lean = state.replace(aid=None)
            summary = job.call(report, lean, complete=not news.incomplete, with_jac=not shares)
            summary = summary._replace(jac=state.g) if shares else summary
        if late and summary and int(summary.status) == Status.RUNNING:
            summary = summary._replace(status=jnp.full_like(summary.status, Status.MAX_TIME))
        if on_step and summary and news.nit >= pause:
            pause = news.nit + 1
            stop = agree(on_step(state, summary), shared)
            if int(summary.status) != Status.RUNNING:
                if going:  # the evaluation that completed the report has ended the run
                    state, going = state.replace(status=jnp.copy(summary.status)), False
            elif stop:
                stopped = jnp.full_like(summary.status, Status.STOPPED)
                summary, going = summary._replace(status=stopped), False
            elif news.incomplete:  # that evaluation counts too
                state = state.replace(nfev=jnp.copy(summary.nfev), njev=jnp.copy(summary.njev))
        for watcher in watchers:
            watcher(state, last=not going)
        if summary and not going:
            return state, summary


def run_chunk(job: Job, state: State, *, pause: int, gradients: int) -> tuple[State, _News]:
    """Make passes, and no stage. `state` is donated."""
    started = time.perf_counter()
    setup, inner = (job.setup, state) if state.aid is None else aids.enter(job.setup, state)
    limits = np.int32(pause), np.int32(gradients)
    inner, packed = job.programs.call(_chunk, setup, inner, *limits, donate=True)
    news = _News._make(np.asarray(packed).tolist())
    if news.spent:
        job.programs.pass_seconds[_help_in(state)] = (time.perf_counter() - started) / news.spent
    return inner if state.aid is None else aids.leave(inner, state.aid), news


def _help_in(state: State) -> Any:
    return state.aid and state.aid.room


def _chunk(setup: Setup, old: State, pause: Any, gradients: Any) -> tuple[State, jax.Array]:
    state = loop.advance(setup, old, pause, gradients)
    news = _News(
        going=unfinished(setup, state, NEVER),
        due=unfinished(setup, state, pause),
        phase=state.phase,
        incomplete=incomplete(setup, state),
        scaled=state.scale != 1,
        nit=state.nit,
        spent=state.njev - old.njev,
    )
    return state, jnp.array(news, jnp.int32)


def _holds_jac(state: State) -> bool:
    """Whether an unscaled `state.g` can serve as `result.jac`, which saves a vector."""
    return all(x.dtype in (np.float32, np.float64) for x in state.x)


def _chunk_seconds(x: Vector) -> float:
    if jax.default_backend() != "cpu":
        return _SECONDS
    gigabytes = sum(leaf.size * leaf.dtype.itemsize for leaf in x) / 1e9
    return min(_SECONDS + _SECONDS_PER_GIGABYTE * gigabytes, _MOST_SECONDS)


def _chunk_length(seconds: float, pass_seconds: float | None) -> int:
    return 1 if pass_seconds is None else int(min(max(seconds / pass_seconds, 1), _MOST_PASSES))
