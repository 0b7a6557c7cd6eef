"""The memory and the learned preconditioner of `optimizer`, which are in its state throughout."""

from typing import Any

import jax.numpy as jnp

from jaxcg._api.optax.carried import (
    learned_in,
    pack,
    pairs_in,
    parts_of,
    scalars,
    typed_like,
    unpack,
)
from jaxcg._api.optax.trees import Carried, flat, tree_like
from jaxcg._api.options import Options, make_setup
from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._drive import auto
from jaxcg._drive.aid import Aid, empty_pairs
from jaxcg._drive.control import Control, control_for
from jaxcg._drive.lanes import visible_lanes
from jaxcg._drive.look import look
from jaxcg._drive.programs import programs_for
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Phase, State, initial_state
from jaxcg._precondition.base import Identity
from jaxcg._precondition.learned.choice import Learned
from jaxcg._problem.objective import Evaluation
from jaxcg._problem.pytrees import split


def setup_for(options: Options, params: Any, x: Vector, value_dtype: Any, **settled: Any) -> Setup:
    layout, _, _ = split(tree_like(params, x), promote=False)
    return make_setup(options, layout=layout, x=x, value_dtype=value_dtype, fused=False, **settled)


def initial(options: Options, params: Any, x: Vector) -> Carried:
    """The objective is not known yet, so memory is set aside whether or not it will be used."""
    dtype, budget = vectors.scalar_dtype(x), auto.held_budget(visible_lanes(x))
    first = setup_for(options, params, x, dtype)
    pairs = first.preconditioner.init(x)
    if auto.is_memory_open(first, options.memory, x):
        pairs = empty_pairs(x, auto.reserve(x, budget))
    base = setup_for(options, params, x, dtype, memory=0, learn=first.method.learns)
    room = auto.room(base, x, budget)
    learned = Learned.blank(x, grids=room.grids, width=room.width) if room.scales else None
    return pack(params, initial_state(base, x, dtype), learned, pairs)


def aided(options: Options, base: Setup, carried: Carried, x: Vector) -> Setup:
    """With the state's preconditioner and, if it was asked for or is worth it, its memory."""
    pairs = pairs_in(carried)
    used = pairs is not None and (options.memory or auto.is_worth_memory(base.objective, x))
    memory = pairs.capacity if pairs and used else 0
    return auto.aided(base, learned_in(carried) or Identity(), memory)


def look_if_slow(base: Setup, carried: Carried, x: Vector, here: Evaluation) -> tuple[Carried, Any]:
    """At the caller's point, before the solver arrives there. Also returns the gradients spent."""
    if (learned := learned_in(carried)) is None:
        return carried, 0
    control = control_for(programs_for(base), (base, carried, x, here))
    core = scalars(unpack(base, carried, x, here.value.dtype))

    def there(control: Control, carry: tuple[State, Aid]) -> tuple[State, Aid]:
        aid, g = carry[1], vectors.scale(core.scale, here.g)
        seen = look(control, base, core.replace(x=x, g=g, aid=aid), aid.room)
        # Unless it adopts something, the step that led here is still to be taken.
        phase = jnp.where(seen.is_in(Phase.ADOPT), seen.phase, core.phase)
        return scalars(seen.replace(phase=phase)), seen.aid

    due = control.read(core.pace.slow & ~core.is_in(Phase.START))
    new, aid = control.when(due, there, (core, Aid(learned=learned, pairs=None)))
    others = typed_like(flat(new), carried.other_leaves)
    carried = carried._replace(other_leaves=others, learned_parts=parts_of(aid.learned))
    return carried, new.njev - core.njev
