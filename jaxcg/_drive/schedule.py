"""A run's whole course: lean until it proves slow, then looks and aided runs by turns.

Wherever it is, a stop that it proposes is checked.
"""

from typing import Any

import jax

from jaxcg._drive import aid as aids
from jaxcg._drive.auto import Room
from jaxcg._drive.checking import run_check
from jaxcg._drive.control import Control
from jaxcg._drive.look import look
from jaxcg._iteration import loop
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Phase, State
from jaxcg._iteration.tolerances import unfinished


def run(control: Control, setup: Setup, state: State, pause: Any, room: Room) -> State:
    """To the end, or until `nit` is `pause`. The state keeps its structure."""
    method = setup.method
    if not (method.looks or method.checks):
        return control.call(loop.run, setup, state, pause)

    def due(state: State) -> Any:
        return control.read(control.call(_due, setup, state.replace(aid=None), pause))

    def cycle(state: State) -> State:
        state = control.call(loop.run, setup, state.replace(aid=None), pause).replace(aid=state.aid)
        if method.looks:
            state = control.when(due(state)["look"], looked, state)
            state = control.when(due(state)["aided"], aided, state)
        if method.checks:
            state = control.when(due(state)["check"], checked, state)
        return state

    def looked(control: Control, state: State) -> State:
        return look(control, setup, state, state.aid.room)

    def aided(control: Control, state: State) -> State:
        return aids.leave(control.call(loop.run, *aids.enter(setup, state), pause), state.aid)

    def checked(control: Control, state: State) -> State:
        return run_check(control, setup, state, state.aid and state.aid.learned)

    large = aids.enlarge(state, room) if method.looks else state
    return aids.reduce(control.repeat(lambda state: due(state)["any"], cycle, large), state.aid)


def _due(setup: Setup, state: State, pause: Any) -> dict[str, jax.Array]:
    going = unfinished(setup, state, pause)
    look, check = state.is_in(Phase.LOOK), state.is_in(Phase.CHECK)
    aided = state.pace is not None and state.pace.aided & ~look & ~check
    return {"any": going, "look": going & look, "aided": going & aided, "check": going & check}
