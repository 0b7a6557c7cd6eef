"""The loops. Passes run until a stage is due: rare work, which a bare call compiles only then."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import flow, lockstep
from jaxcg._base.checks import NEVER
from jaxcg._base.status import first_of
from jaxcg._iteration import iteration, scaling, stall
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import PASSES, Phase, State
from jaxcg._iteration.tolerances import unfinished


def _step_inside(setup: Setup, state: State) -> State:
    return state.entering(Phase.START).replace(x=setup.domain.off_edge(state.x))


STAGES: dict[Phase, Callable[[Setup, State], State]] = {
    Phase.FAILED: stall.settle,
    Phase.UNBOUNDED: stall.settle,
    Phase.ON_EDGE: _step_inside,
    Phase.STALLED: stall.check,
    Phase.OUT_OF_RANGE: scaling.rescale,
}


def advance(setup: Setup, state: State, pause: Any, gradients: Any) -> State:
    """Make passes until the end or a stage, until `nit` is `pause`, or for so many gradients."""
    first = state.njev

    def going(state: State) -> jax.Array:
        due = _is_due(setup, state, pause) & state.is_in(*PASSES)
        return due & (state.njev - first < gradients)

    return flow.while_loop(going, functools.partial(iteration.one_pass, setup), state)


def run(setup: Setup, state: State, pause: Any) -> State:
    """Passes and stages in one program, until the end, a look, a check or `nit` is `pause`."""
    stages = list(dict.fromkeys(STAGES.values()))
    branches = [functools.partial(stage, setup) for stage in stages]

    def stage_due(state: State) -> jax.Array:
        due = _is_due(setup, state, pause)
        cases = ((due & state.is_in(phase), stages.index(s)) for phase, s in STAGES.items())
        return first_of(*cases, otherwise=len(stages))

    def cycle(state: State) -> State:
        # Under vmap the passes wait until every lane has had its stage, so that all share them.
        waiting = lockstep.least(stage_due(state)) < len(stages)
        state = advance(setup, state, pause, jnp.where(waiting, 0, NEVER))
        return lockstep.switch(stage_due(state), branches, state)

    return flow.while_loop(lambda state: _is_due(setup, state, pause), cycle, state)


def _is_due(setup: Setup, state: State, pause: Any) -> jax.Array:
    """A check, a look, and a run under another method are left to the caller."""
    due = unfinished(setup, state, pause) & ~state.is_in(Phase.CHECK)
    if state.pace is None:
        return due
    return due & ~state.is_in(Phase.LOOK) & (state.pace.aided == setup.method.aided)
