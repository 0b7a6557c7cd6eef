"""The solver's state as `optimizer` carries it from one update to the next."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._api.optax.trees import Carried, flat, tree_like
from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State, initial_state
from jaxcg._precondition.bfgs import DenseBFGS
from jaxcg._precondition.lbfgs import CompactLBFGS
from jaxcg._precondition.learned.choice import Learned
from jaxcg._precondition.quasi_newton import Pairs


def pack(model: Any, core: State, learned: Learned | None, pairs: Pairs | None) -> Carried:
    # People check that a state is finite. The infinities here only stand for "none yet".
    rest = jax.tree.map(lambda v: v if v.ndim else jnp.nan_to_num(v), scalars(core))
    x = None if pairs is None else core.x
    carried = Carried.pack(model, d=core.direction.d, g=core.g, x=x, rest=rest)
    return carried._replace(
        learned_parts=learned and parts_of(learned), pair_parts=pairs and tuple(pairs)
    )


def learned_in(carried: Carried) -> Learned | None:
    if not carried.learned_parts:
        return None
    learned = Learned(**carried.learned_parts)
    pairs = zip(learned.levels or (), learned.weights, strict=False)
    levels = tuple(own and (jnp.zeros((0, *w.shape), w.dtype), *own[1:]) for own, w in pairs)
    return learned.replace(levels=levels or None)


def parts_of(learned: Learned) -> dict[str, Any]:
    """Orbax saves no empty array, such as the one that gives a grid's shape. Here that is a leaf's.

    Flax reads the empty array in a state of release 0.2.0 as the empty tuple that replaces it.
    """
    levels: Any = learned.levels
    return vars(learned) | {"levels": levels and tuple(own and ((), *own[1:]) for own in levels)}


def pairs_in(carried: Carried) -> Pairs | None:
    parts = carried.pair_parts
    return parts and (DenseBFGS if len(parts) == len(DenseBFGS._fields) else CompactLBFGS)(*parts)


def unpack(setup: Setup, carried: Carried, x: Vector, value_dtype: Any) -> State:
    blank = jax.eval_shape(lambda: initial_state(setup, x, value_dtype))
    core = typed_like(carried.other_leaves, scalars(blank))
    return core.replace(
        x=flat(carried.last_params) or x,
        g=flat(carried.last_gradient),
        direction=core.direction._replace(d=flat(carried.last_direction)),
        preconditioner=blank.preconditioner and pairs_in(carried),
    )


def typed_like(leaves: Any, model: Any) -> Any:
    """`init` cannot know the dtype of the loss, so the state's may not be the solver's."""
    return tree_like(model, vectors.cast_like(tuple(map(jnp.asarray, leaves)), flat(model)))


def scalars(core: State) -> State:
    direction = core.direction._replace(d=())
    return core.replace(x=(), g=(), direction=direction, preconditioner=None, aid=None)
