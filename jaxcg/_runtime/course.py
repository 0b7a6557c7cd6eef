"""A run's whole course: lean until it proves slow, then looks and aided runs by turns.

Wherever it is, a stop that it proposes is checked.
"""

from typing import Any

import jax

from jaxcg._core import loop
from jaxcg._core.setup import Setup
from jaxcg._core.state import CHECKS, Phase, State
from jaxcg._core.stopping import unfinished
from jaxcg._runtime import aid as aids
from jaxcg._runtime.auto import Room
from jaxcg._runtime.controls import Control
from jaxcg._runtime.look import look
from jaxcg._runtime.stop import check


def run(control: Control, setup: Setup, state: State, pause: Any, room: Room) -> State:
    """To the end, or until `nit` is `pause`. The state keeps its structure."""
    method = setup.method
    if not (method.looks or method.checks):
        return control.call(loop.run, setup, state, pause)

    def due(state: State) -> Any:
        return control.read(control.call(_due, setup, state.replace(aid=None), pause))

    def unaided(function: Any, *args: Any) -> Any:
        def call(control: Control, state: State) -> State:
            new = control.call(function, setup, state.replace(aid=None), *args)
            return new.replace(aid=state.aid)

        return call

    def cycle(state: State) -> State:
        state = unaided(loop.run, pause)(control, state)
        if method.looks:
            state = control.when(due(state)["help"], helped, state)
        for phase, stage in check.stages(method).items():
            state = control.when(due(state)[phase.name], unaided(stage), state)
        return state

    def helped(control: Control, small: State) -> State:
        # The large parts live only here, so a run that never gets here never touches their memory.
        state = aids.enlarge(small, room)

        def once(state: State) -> State:
            state = control.when(
                due(state)["look"], lambda c, s: look(c, setup, s, s.aid.room), state
            )
            return aids.leave(control.call(loop.run, *aids.enter(setup, state), pause), state.aid)

        return aids.reduce(control.repeat(lambda s: due(s)["help"], once, state), small.aid)

    return control.repeat(lambda state: due(state)["any"], cycle, state)


def _due(setup: Setup, state: State, pause: Any) -> dict[str, jax.Array]:
    going, looking = unfinished(setup, state, pause), state.is_in(Phase.LOOK)
    helped = state.pace is not None and (looking | state.pace.aided) & ~state.is_in(*CHECKS)
    checks = {phase.name: going & state.is_in(phase) for phase in CHECKS}
    return {"any": going, "look": going & looking, "help": going & helped, **checks}
