"""Between optax's pytrees and ours."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector


class Carried(NamedTuple):
    """What the iteration keeps between updates.

    optax and Flax look into a state by its fields' names, and can serialise only plain containers.
    So the solver's own records are held as plain tuples of their parts.
    """

    last_direction: Any  # these three are pytrees like the parameters, for `optax.tree.map_params`
    last_gradient: Any
    last_params: Any  # None unless the step has to be read from the parameters
    other_leaves: Any
    pair_parts: Any = None  # of the quasi-Newton memory
    learned_parts: Any = None
    tilt_parts: Any = None

    @classmethod
    def pack(cls, model: Any, *, d: Vector, g: Vector, x: Vector | None, rest: Any) -> "Carried":
        return cls(
            last_direction=tree_like(model, d),
            last_gradient=tree_like(model, g),
            last_params=None if x is None else tree_like(model, x),
            other_leaves=flat(rest),
        )

    @classmethod
    def placeholder(cls, params: Any, *, keeps_x: bool) -> "Carried":
        """`optax.tree.map_params` passes `init` an empty pytree, to see where it lands."""
        return cls(
            last_direction=params,
            last_gradient=params,
            last_params=params if keeps_x else 0,
            pair_parts=0,
            learned_parts=0,
            tilt_parts=0,
            other_leaves=0,
        )

    def gradient(self, name: str, tree: Any) -> Vector:
        """The caller's, checked and in the working dtypes."""
        return leaves_of(name, tree, flat(self.last_direction))


def flat(tree: Any) -> tuple[Any, ...]:
    return tuple(jax.tree.leaves(tree))


def leaves_of(name: str, tree: Any, like: Vector | None = None) -> Vector:
    """The arrays of a pytree of parameters or gradients."""
    leaves = jax.tree.leaves(tree)
    for leaf in leaves:
        if callable(leaf) or isinstance(leaf, str) or not _is_inexact(leaf):
            raise TypeError(
                f"{name} must hold only floating-point or complex arrays, not {leaf!r:.80}. "
                "Convert integers, and filter a model first, as with eqx.filter or nnx.state."
            )
    if like is None:
        return tuple(jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves)
    shapes, wanted = [jnp.shape(leaf) for leaf in leaves], [leaf.shape for leaf in like]
    if shapes != wanted:
        raise ValueError(f"{name} has shapes {shapes!s:.200}, but the state's are {wanted!s:.200}.")
    return vectors.cast_like(tuple(map(jnp.asarray, leaves)), like)


def _is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.inexact))


def tree_like(model: Any, v: Vector) -> Any:
    return jax.tree.unflatten(jax.tree.structure(model), v)
