"""The one iteration, driven from the host one evaluation at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._api.options import Options, make_setup
from jaxcg._api.scipy.objective import HostObjective
from jaxcg._base import checks
from jaxcg._base.checks import NEVER
from jaxcg._base.status import Status
from jaxcg._base.vectors import Vector
from jaxcg._drive import aid as aids
from jaxcg._drive import auto
from jaxcg._drive.control import OnHost
from jaxcg._drive.look import look
from jaxcg._drive.programs import programs_for
from jaxcg._drive.result import summarise
from jaxcg._iteration import iteration, loop, stall
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Phase, State, initial_state
from jaxcg._iteration.tolerances import unfinished
from jaxcg._problem.objective import Evaluation
from jaxcg._problem.pytrees import split


class _Next(NamedTuple):
    state: State
    point: Vector
    news: jax.Array  # whether it is running, nit and the phase, in one transfer


class Stepper:
    """While it is `running`, each `advance` takes in one more evaluation. It needs x64.

    The solver sees each variable in its `units`, which are powers of two so that no digit is lost.
    """

    def __init__(
        self,
        objective: HostObjective,
        x0: np.ndarray,
        options: Options,
        value_dtype: Any,
        units: Any = 1.0,
    ) -> None:
        layout, x, _ = split(x0 / units)
        sides = {"lower": options.lower, "upper": options.upper}
        scaled = {name: side / units for name, side in sides.items() if side is not None}
        if options.max_step is not None:
            scaled["max_step"] = checks.real("max_step", options.max_step) / np.max(units)
        options, self._units = dataclasses.replace(options, **scaled), units
        setup = make_setup(options, layout=layout, x=x, value_dtype=value_dtype, fused=True)
        self._setup, self._programs = jax.device_put(setup), programs_for(setup, x0.size)
        self._objective = objective
        first = self._programs.call(_start, self._setup, x)
        self._state = first.state
        self._take(first)

    def advance(self) -> None:
        if self._phase == Phase.LOOK:
            self._look()
        elif self._phase == Phase.STALLED:  # the other stage that needs an evaluation
            self._take(self._call(_judge, *self._evaluate(self._call(stall.perturb))))
        elif self._phase in loop.STAGES:
            self._take(self._call(_stage, stage=loop.STAGES[self._phase]))
        else:
            self._take(self._call(_tell, self._point, *self._evaluate(self._point)))

    @property
    def value(self) -> float:
        return np.float64(self._state.value)

    def iterate(self) -> tuple[np.ndarray, float]:
        """A copy of the last accepted point, and f there."""
        return np.asarray(self._state.x[0]) * self._units, self.value

    def outcome(self) -> tuple[Status, np.ndarray]:
        """The status, and the gradient at the last accepted point."""
        summary = self._call(summarise)
        return Status(int(summary.status)), np.asarray(summary.jac[0]) / self._units

    def _evaluate(self, point: Vector) -> tuple[np.float64, np.ndarray]:
        value, gradient = self._objective(np.asarray(point[0]) * self._units)
        return np.float64(value), gradient * self._units

    def _call(self, function: Callable[..., Any], *args: Any, **static: Any) -> Any:
        setup, state = self._setup, self._state
        if state.aid is not None:
            setup, state = aids.enter(setup, state)
        return self._programs.call(function, setup, state, *args, **static)

    def _take(self, next_: _Next) -> None:
        aid = self._state.aid
        self._state = next_.state if aid is None else aids.leave(next_.state, aid)
        self._point = next_.point
        self.running, self.nit, self._phase = np.asarray(next_.news).tolist()

    def _look(self) -> None:
        setup, scale = self._setup, float(self._state.scale)

        def gradient(point: Vector) -> Vector:
            return (jnp.asarray(scale * self._evaluate(point)[1]),)

        room = auto.growing_room(setup, self._state.x)
        self._state = look(OnHost(self._programs), setup, self._state, room, gradient)
        self._take(self._call(_ask))


def _start(setup: Setup, x0: Vector) -> _Next:
    return _ask(setup, initial_state(setup, x0, x0[0].dtype))


def _tell(setup: Setup, state: State, point: Vector, value: Any, gradient: Any) -> _Next:
    return _ask(setup, iteration.tell(setup, state, point, _evaluation(state, value, gradient)))


def _judge(setup: Setup, state: State, value: Any, gradient: Any) -> _Next:
    return _ask(setup, stall.judge(setup, state, _evaluation(state, value, gradient)))


def _stage(setup: Setup, state: State, *, stage: Callable[[Setup, State], State]) -> _Next:
    return _ask(setup, stage(setup, state))


def _evaluation(state: State, value: jax.Array, gradient: jax.Array) -> Evaluation:
    return Evaluation(value=value, g=(state.next_scale * gradient,), aux=())


def _ask(setup: Setup, state: State) -> _Next:
    news = jnp.array([unfinished(setup, state, NEVER), state.nit, state.phase], jnp.int32)
    state, point = iteration.ask(setup, state)
    return _Next(state=state, point=point, news=news)
