"""The solver's state as `optimizer` carries it from one update to the next."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._api.optax.trees import Carried, flat, tree_like
from jaxcg._base import vectors
from jaxcg._base.fusion import one_kernel
from jaxcg._base.vectors import Vector
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State, initial_state
from jaxcg._precondition.bfgs import DenseBFGS
from jaxcg._precondition.lbfgs import CompactLBFGS
from jaxcg._precondition.learned.candidates import NO_PARTS, traceable
from jaxcg._precondition.quasi_newton import Pairs


def pack(model: Any, core: State, old: Carried | None = None) -> Carried:
    """The `old` state gives the scalars' dtypes, and any room that the solver has not used."""
    pairs, parts = core.preconditioner or (old and old.pair_parts), core.learned
    if parts:
        parts = {k: v or (old and old.learned_parts[k]) for k, v in traceable(parts).items()}
        parts["kind"] = core.progress.rate.adoption.kind + 0
    rest = _finite(scalars(core), old and old.other_leaves)
    carried = Carried.pack(model, d=core.direction.d, g=core.g, x=pairs and core.x, rest=rest)
    return carried._replace(learned_parts=parts, pair_parts=pairs and tuple(pairs))


@one_kernel
def _finite(scalars: Any, like: Any) -> Any:
    """People check that a state is finite. The infinities here only stand for "none yet"."""
    leaves = tuple(v if v.ndim else jnp.nan_to_num(v) for v in flat(scalars))
    return leaves if like is None else typed_like(leaves, like)


def pairs_in(carried: Carried) -> Pairs | None:
    parts = carried.pair_parts
    return parts and (DenseBFGS if len(parts) == len(DenseBFGS._fields) else CompactLBFGS)(*parts)


def unpack(setup: Setup, carried: Carried, x: Vector, value_dtype: Any) -> State:
    blank = jax.eval_shape(lambda: initial_state(setup, x, value_dtype))
    core, rate = typed_like(carried.other_leaves, scalars(blank))
    parts = carried.learned_parts
    return core.with_progress(rate=rate).replace(
        x=flat(carried.last_params) or x,
        g=flat(carried.last_gradient),
        direction=core.direction._replace(d=flat(carried.last_direction)),
        preconditioner=pairs_in(carried),
        learned=parts and NO_PARTS | traceable(parts),
    )


def typed_like(leaves: Any, model: Any) -> Any:
    """`init` cannot know the dtype of the loss, so the state's may not be the solver's."""
    return tree_like(model, vectors.cast_like(tuple(map(jnp.asarray, leaves)), flat(model)))


def scalars(core: State) -> tuple[State, Any]:
    """The state less its vectors, in the order in which it is saved."""
    bare = core.with_direction(()).with_progress(rate=None)
    return bare.replace(x=(), g=(), preconditioner=None, learned=None), core.progress.rate
