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

from jaxcg._base import xla
from jaxcg._base.checks import NEVER
from jaxcg._base.status import Status
from jaxcg._base.vectors import Vector
from jaxcg._curvature.operator import PRICE
from jaxcg._drive import aid as aids
from jaxcg._drive import auto, packing
from jaxcg._drive.checking import OutOfTimeError, run_check
from jaxcg._drive.control import OnHost
from jaxcg._drive.job import Job
from jaxcg._drive.look import look
from jaxcg._drive.packing import unpacked
from jaxcg._drive.processes import agree, spans_processes
from jaxcg._drive.result import Summary, incomplete, report
from jaxcg._iteration import history as histories
from jaxcg._iteration import loop
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import OWED, Phase, State
from jaxcg._iteration.tolerances import unfinished
from jaxcg._precondition.learned.choice import Trimmed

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

    `deadline` is a time by `time.perf_counter`. If anything raises, watchers see the last state.
    """
    run = _Run(job, state, on_step, deadline)
    try:
        while True:
            summary = run.advance()
            for watcher in watchers:
                watcher(unpacked(run.state), last=summary is not None)
            if summary is not None:
                return run.state, summary
    except BaseException:
        # Watchers act together, so a process that failed alone cannot call them.
        if (run.in_step or not run.shared) and not any(map(_is_lost, jax.tree.leaves(run.state))):
            for watcher in watchers:
                watcher(unpacked(run.state), last=True)
        raise


def _is_lost(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.is_deleted()


class _Run:
    def __init__(self, job: Job, state: State, on_step: Any, deadline: float) -> None:
        self._job, self._on_step, self._deadline = job, on_step, deadline
        self._pause = int(unpacked(state).nit) + 1 if on_step else NEVER
        self._seconds = _chunk_seconds(state.x)
        # An earlier call's evaluations may have been far cheaper, which a deadline cannot risk.
        self._pass_seconds = job.programs.pass_seconds if deadline == math.inf else {}
        self._nit = 0 if state.history is None else int(unpacked(state).nit)
        self.shared, self.in_step = spans_processes((state.x, job.setup)), False
        unused = state.aid is not None and not state.pace.aided  # a traced call left room for it
        self.state = state.replace(aid=None) if unused else aids.trim(state)

    def advance(self) -> Summary | None:
        """By a chunk, and any stages before it. The last one returns a summary."""
        news, summary = self._chunk()
        while not (late := self._is_late(news)) and news.due and self._stage(news.phase):
            news, summary = self._chunk()
        going, paused = news.going and not late, news.nit >= self._pause
        if going and not paused:
            return None
        summary = self._completed(summary, news)
        if late and int(summary.status) == Status.RUNNING:
            summary = _with_status(summary, Status.MAX_TIME)
        if not (self._on_step and paused):
            return summary
        self._pause, stop = news.nit + 1, self._step(summary)
        if int(summary.status) != Status.RUNNING:
            if going:  # the evaluation that completed the report has ended the run
                self.state = unpacked(self.state).replace(status=jnp.copy(summary.status))
            return summary
        if stop:
            return _with_status(summary, Status.STOPPED)
        if news.incomplete:  # that evaluation counts too
            self.state = unpacked(self.state).replace(
                nfev=jnp.copy(summary.nfev), njev=jnp.copy(summary.njev)
            )
        return None

    def _chunk(self) -> tuple[_News, Summary]:
        pause, started = self._pause, time.perf_counter()
        if self.state.history is not None:
            record = histories.resized(self.state.history, histories.room_for(self._nit))
            self.state, pause = self.state.replace(history=record), min(pause, len(record.fun) - 1)
        limits = {"pause": pause, "gradients": self._passes()}
        self.state, news, summary = run_chunk(self._job, self.state, **limits)
        if news.spent:
            self._pass_seconds[_help_in(self.state)] = (time.perf_counter() - started) / news.spent
        self._nit = news.nit
        return news, summary

    def _passes(self) -> int:
        """For the next program."""
        pass_seconds = self._pass_seconds.get(_help_in(self.state))
        left = (self._deadline - time.perf_counter()) / 2  # half, since passes may slow down
        return agree(_chunk_length(min(self._seconds, left), pass_seconds), self.shared)

    def _products(self) -> int:
        """For the next program of a check."""
        if self._is_past_deadline():
            raise OutOfTimeError
        return -(-self._passes() // PRICE)

    def _is_past_deadline(self) -> bool:
        limited = self._deadline < math.inf
        return limited and bool(agree(time.perf_counter() >= self._deadline, self.shared))

    def _is_late(self, news: _News) -> bool:
        return bool(news.going) and news.phase not in OWED and self._is_past_deadline()

    def _stage(self, phase: Phase) -> bool:
        """Whether one was due."""
        job, state = self._job, self.state
        if phase == Phase.LOOK:
            room = auto.growing_room(job.setup, state.x)
            state = look(OnHost(job.programs), job.setup, packing.fetched(state), room)
        elif phase == Phase.CHECK:
            learned = state.aid and Trimmed(**vars(state.aid.learned))
            # A check reads no direction, so its memory is given up meanwhile.
            self.state = state = state.replace(direction=state.direction._replace(d=state.g))
            try:
                state = run_check(OnHost(job.programs), job.setup, state, learned, self._products)
            except OutOfTimeError:
                state = state.replace(direction=jax.tree.map(jnp.copy, state.direction))
        elif stage := loop.STAGES.get(phase):
            parts = packing.apart(state.replace(aid=None))
            staged = job.call(packing.staged, *parts, stage=stage, donate=job.donates)
            state = staged.replace(aid=state.aid)
        else:
            return False
        self.state = state if job.donates else jax.block_until_ready(state)
        return True

    def _completed(self, summary: Summary, news: _News) -> Summary:
        """A chunk's own summary has no arrays, since mostly those of the state can serve."""
        state = self.state
        if self._on_step or news.incomplete or news.scaled or not _holds_jac(state):
            return self._job.call(_report, state.replace(aid=None), complete=not news.incomplete)
        return summary._replace(jac=state.g, aux=state.aux, history=state.history)

    def _step(self, summary: Summary) -> bool:
        """A callback that raises in one process stops the others."""
        try:
            stop = self._on_step(self.state, summary)
        except BaseException:
            self.in_step = bool(agree(True, self.shared))
            raise
        return bool(agree(stop, self.shared))


def _with_status(summary: Summary, status: Status) -> Summary:
    return summary._replace(status=jnp.full_like(summary.status, status))


def _report(setup: Setup, state: State, *, complete: bool) -> Summary:
    return report(setup, packing.unpack(state), complete=complete)


def run_chunk(
    job: Job, state: State, *, pause: int, gradients: int
) -> tuple[State, _News, Summary]:
    """Make passes, and no stage. `state` is donated, and comes back packed."""
    state = packing.packed(state)
    setup, inner = (
        (job.setup, state) if state.aid is None else aids.enter(job.setup, state, trimmed=True)
    )
    limits = np.array([pause, gradients], np.int32)
    inner, told, summary = job.programs.call(_chunk, setup, inner, limits, donate=job.donates)
    news = _News._make(np.asarray(told).tolist())
    return inner if state.aid is None else aids.leave(inner, state.aid), news, summary


def _help_in(state: State) -> Any:
    return state.aid and state.aid.room


def _chunk(setup: Setup, old: State, limits: jax.Array) -> tuple[State, jax.Array, Summary]:
    old, (pause, gradients) = packing.unpack(old), xla.entries(limits)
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
    summary = report(setup, state, complete=True)._replace(jac=(), aux=(), history=None)
    return packing.pack(state), jnp.array(news, jnp.int32), summary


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
