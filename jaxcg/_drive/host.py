"""Run a solve from the host, with its passes in short compiled chunks.

Between actions Python can take a Ctrl-C, show progress, call back and save. The chunks pause the
loop without changing its path, so their length does not affect the answer.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors, xla
from jaxcg._base.checks import NEVER
from jaxcg._base.status import Status
from jaxcg._curvature.operator import PRICE
from jaxcg._drive import auto, memory_plan
from jaxcg._drive.adapt import restored
from jaxcg._drive.job import Job
from jaxcg._drive.processes import agree, spans_processes
from jaxcg._drive.programs import OnHost
from jaxcg._drive.result import Summary, incomplete, report
from jaxcg._drive.schedule import Schedule
from jaxcg._iteration import history as histories
from jaxcg._iteration import iteration
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import OWED, Phase, State
from jaxcg._iteration.tolerances import unfinished

# Tuned on solves of 1e8 unknowns. A chunk is as long as a person will wait for a Ctrl-C. On a CPU
# each chunk faults its work space in anew, so a large x gets longer ones.
_SECONDS, _SECONDS_PER_GIGABYTE, _MOST_SECONDS = 1, 15, 15


class Watcher(Protocol):
    """Sees the state after each action. The next may reuse its arrays, so keep none."""

    def __call__(self, state: State, *, last: bool) -> None: ...


class _OutOfTimeError(Exception):
    """It is raised between the programs of a check, which leaves the state as it was."""


class HostRun(Schedule):
    """A run of `state`, which is donated if the job says so, for at most `last` steps in all.

    `deadline` is a time by `time.perf_counter`. `on_step` returns True to stop the run.
    """

    def __init__(
        self,
        job: Job,
        state: State,
        *,
        grows: bool = True,
        last: Any = NEVER,
        deadline: float = math.inf,
        on_step: Callable[[State, Summary], bool] | None = None,
    ) -> None:
        super().__init__(OnHost(job.programs), job.setup, grows=grows)
        if not isinstance(state.nit, np.generic):  # It has come from a traced call.
            state = self.control.call(_copy, state)
        state = memory_plan.trimmed(job.setup, state) if grows else state
        self.state = restored(self.control, job.setup, state, self.kept)
        self.pause = state.nit + 1 if on_step else np.int32(last)
        self._last, self._deadline, self._on_step = last, deadline, on_step
        self._donates = job.donates
        # An earlier call's evaluations may have been far cheaper, which a deadline cannot risk.
        self._pass_seconds = job.programs.pass_seconds if deadline == math.inf else {}
        self._shared, self._in_step = spans_processes((state.x, job.setup)), False

    def run(self, watchers: Sequence[Watcher] = ()) -> tuple[State, Summary]:
        """To the end. If anything raises, the watchers see the last state."""
        try:
            while True:
                summary = self._advance()
                for watcher in watchers:
                    watcher(self.state, last=summary is not None)
                if summary is not None:
                    return self.state, summary
        except BaseException:
            arrays = (v for v in jax.tree.leaves(self.state) if isinstance(v, jax.Array))
            # Watchers act together, so a process that failed alone cannot call them.
            if (self._in_step or not self._shared) and not any(v.is_deleted() for v in arrays):
                for watcher in watchers:
                    watcher(self.state, last=True)
            raise

    def passes(self, state: State) -> State:
        """One chunk."""
        if not self.is_passing(state):
            return state
        self.state = state
        pause, started, parts = self.pause, time.perf_counter(), state.learned
        if self.grows and state.history is not None:
            record = histories.resized(state.history, histories.room_for(int(state.nit)))
            state, pause = state.replace(history=record), min(pause, len(record.fun) - 1)
        inputs = state.replace(learned=None), parts, np.int32(pause), np.int32(self._gradients())
        new = self.control.call(
            _chunk, self.setup, *inputs, donate=self._donates, kind=auto.adopted_kind(state)
        )
        seconds = (time.perf_counter() - started) / int(new.njev - state.njev)
        self._pass_seconds[_metric(state)] = seconds
        return new

    def check(self, state: State) -> State:
        if state is not self.state:  # Another action has led here, and still holds the direction.
            return state
        try:
            return super().check(state)
        except _OutOfTimeError:
            return state.with_direction(tuple(map(jnp.copy, state.g)))

    def products(self) -> int:
        if self._is_past_deadline():
            raise _OutOfTimeError
        return -(-self._gradients() // PRICE)

    def _advance(self) -> Summary | None:
        """By one action and one chunk. The last returns a summary."""
        if self.state.is_in(Phase.CHECK) and self.is_due(self.state):
            # A check reads no direction, so that vector is given up meanwhile.
            self.state = self.state.with_direction(self.state.g)
        self.state = state = self.act(self.state)
        going = bool(unfinished(self.setup, state, self._last))
        late = going and not state.is_in(*OWED) and self._is_past_deadline()
        paused = self._on_step and state.nit >= self.pause and (late or not self.is_due(state))
        if going and not (late or paused):
            return None
        if paused:  # The callback may keep its arrays, and the next chunk would reuse them.
            copy = self.control.call(_copy, state.replace(learned=None))
            state = copy.replace(learned=state.learned)
        complete, unscaled = not incomplete(self.setup, state), bool(state.scale == 1)
        summary = Summary(
            *self.control.call(_report, self.setup, state, complete=complete, unscaled=unscaled)
        )
        if late and int(summary.status) == Status.RUNNING:
            summary = _with_status(summary, Status.MAX_TIME)
        return self._after_step(state, summary, going=going and not late) if paused else summary

    def _after_step(self, state: State, summary: Summary, *, going: bool) -> Summary | None:
        """Call back. A callback that raises in one process stops the others."""
        try:
            stop = self._on_step and self._on_step(state, summary)
        except BaseException:
            self._in_step = bool(agree(True, self._shared))
            raise
        stop, self.pause = bool(agree(bool(stop), self._shared)), state.nit + 1
        status, nfev, njev = map(
            np.int32, jax.device_get((summary.status, summary.nfev, summary.njev))
        )
        if status != Status.RUNNING:
            if going:  # The evaluation that completed the report has ended the run.
                self.state = self.state.replace(status=status)
            return summary
        if stop:
            return _with_status(summary, Status.STOPPED)
        self.state = self.state.replace(nfev=nfev, njev=njev)  # That evaluation counts too.
        return None

    def _gradients(self) -> int:
        """For the next program, by the time that the last one in this metric took."""
        seconds, each = float(_SECONDS), self._pass_seconds.get(_metric(self.state), math.inf)
        if xla.is_cpu():
            seconds += _SECONDS_PER_GIGABYTE * vectors.nbytes(self.state.x) / 1e9
        left = (self._deadline - time.perf_counter()) / 2  # Half, since passes may slow down.
        count = min(seconds, _MOST_SECONDS, left) / max(each, 1e-9)
        return agree(int(min(max(count, 1), NEVER // 2)), self._shared)

    def _is_past_deadline(self) -> bool:
        limited = self._deadline < math.inf
        return limited and bool(agree(time.perf_counter() >= self._deadline, self._shared))


def _metric(state: State) -> Any:
    rate = state.progress.rate
    return rate and (rate.adoption.kind, rate.adoption.memory)


def _with_status(summary: Summary, status: Status) -> Summary:
    return summary._replace(status=vectors.placed_like(status, summary.status))


def _copy(state: State) -> State:
    return jax.tree.map(jnp.copy, state)


def _chunk(setup: Setup, state: State, parts: Any, *limits: Any, kind: int | None) -> State:
    """The learned parts come apart from the state, since they are not donated."""
    state = state.replace(learned=parts)
    setup = setup if kind is None else auto.adapted(setup, state, kind)
    return iteration.loop(setup, state, *limits)


def _report(setup: Setup, state: State, *, complete: bool, unscaled: bool) -> tuple[Any, ...]:
    """As a plain tuple, so that its scalars stay on the device."""
    summary = report(setup, state, complete=complete)
    if complete and unscaled and all(x.dtype in (np.float32, np.float64) for x in state.x):
        summary = summary._replace(jac=state.g)  # This saves a vector.
    return tuple(summary)
