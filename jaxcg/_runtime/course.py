"""A run's whole course: lean until it proves slow, then looks and aided runs by turns."""

from typing import Any

import jax

from jaxcg._core import loop
from jaxcg._core.setup import Setup
from jaxcg._core.state import Phase, State
from jaxcg._core.stopping import unfinished
from jaxcg._runtime import aid as aids
from jaxcg._runtime.auto import Room
from jaxcg._runtime.controls import Control
from jaxcg._runtime.look import look


def run(control: Control, setup: Setup, state: State, pause: Any, room: Room) -> State:
    """To the end, or until `nit` is `pause`. The state keeps its structure."""
    if not setup.method.looks:
        return control.call(loop.run, setup, state, pause)

    def due(state: State) -> Any:
        return control.read(control.call(_due, setup, state.replace(aid=None), pause))

    def cycle(state: State) -> State:
        lean = control.call(loop.run, setup, state.replace(aid=None), pause)
        state = lean.replace(aid=state.aid)
        return control.when(due(state)["help"], helped, state)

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
    return {"any": going, "look": going & looking, "help": going & (looking | state.pace.aided)}
