"""The one schedule: the action that each phase calls for.

A bare call, a traced solve, `Solver` and SciPy all run `Schedule.act` until the run ends. They
differ only in their control, in how f is evaluated, and in when they pause.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxcg._base.checks import NEVER
from jaxcg._base.control import Control
from jaxcg._base.vectors import Vector
from jaxcg._drive import auto, checking, memory_plan
from jaxcg._drive.adapt import adapt
from jaxcg._drive.memory_plan import MemoryPlan
from jaxcg._iteration import iteration, stall
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import PASSES, Phase, State
from jaxcg._iteration.tolerances import unfinished


@dataclasses.dataclass
class Schedule:
    control: Control
    setup: Setup
    pause: Any = NEVER  # the count of steps at which to pause
    grows: bool = False  # the state is given each part that it adopts, and so changes structure
    kept: dict[str, Any] = dataclasses.field(default_factory=dict)  # by the candidates

    def is_due(self, state: State) -> Any:
        return unfinished(self.setup, state, self.pause)

    def act(self, state: State) -> State:
        """Take the action that the state's phase calls for, and then make passes."""
        method, has_edge = self.setup.method, self.setup.domain.has_doubtful_edge() is not None
        table: list[tuple[bool, Phase, Callable[[State], State]]] = [
            (has_edge, Phase.ON_EDGE, self._step_inside),
            (True, Phase.STALLED, self._measure_noise),
            (method.adapts, Phase.ADAPT, self.adapt),
            (method.checks, Phase.CHECK, self.check),
        ]
        for applies, phase, action in table:
            if applies:
                state = self.control.when(self.is_due(state) & state.is_in(phase), action, state)
        return self.passes(state)

    def passes(self, state: State) -> State:
        """For as long as the phase calls for them.

        A branch within one loop would copy vectors in each pass, so the passes of a run that has
        adapted have a loop of their own.
        """
        if not self.setup.method.adapts:
            return iteration.loop(self.setup, state, self.pause, NEVER)
        for setup, adapted in ((self.setup, False), (auto.adapted(self.setup, state), True)):
            gradients = jnp.where(state.progress.rate.adapted == adapted, NEVER, 0)
            state = iteration.loop(setup, state, self.pause, gradients)
        return state

    def is_passing(self, state: State) -> Any:
        return self.is_due(state) & state.is_in(*PASSES)

    def gradient(self, state: State, point: Vector) -> Vector:
        """In the state's scaled units."""
        return self.control.call(_gradient, self.setup, state, point)

    def products(self) -> int:
        """The most that the next program of a check may take. They do not change its result."""
        return NEVER // 2

    def adapt(self, state: State) -> State:
        plan = MemoryPlan.of(self.setup, state)
        if self.grows:
            plan = MemoryPlan.within(memory_plan.ON_HOST, self.setup, state.x, frugal=False)
        gradient = functools.partial(self.gradient, state)
        return adapt(
            self.control,
            self.setup,
            state,
            plan,
            gradient=gradient,
            grows=self.grows,
            kept=self.kept,
        )

    def check(self, state: State) -> State:
        return checking.run_check(self.control, self.setup, state, self.products)

    def _step_inside(self, state: State) -> State:
        return self.control.call(_off_edge, self.setup, state)

    def _measure_noise(self, state: State) -> State:
        g = self.gradient(state, self.control.call(stall.perturb, self.setup, state))
        return self.control.call(stall.judge, self.setup, state, g)


def _off_edge(setup: Setup, state: State) -> State:
    return state.entering(Phase.START).replace(x=setup.domain.off_edge(state.x))


def _gradient(setup: Setup, state: State, point: Vector) -> Vector:
    return setup.at(state).evaluate(point, state.scale, with_value=setup.method.reads_values).g
