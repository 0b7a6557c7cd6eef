"""A state that the objective hands from one evaluation to the next."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._problem import foreign
from jaxcg._problem.pytrees import Skeleton, is_array


def split(carry: Any) -> tuple[Skeleton, tuple[jax.Array, ...]]:
    """Its numbers become arrays, which are strongly typed and have no derivative."""
    leaves, structure = jax.tree.flatten(carry)
    leaves = [foreign.as_array(v) if foreign.is_foreign(v) else v for v in leaves]
    if any(map(foreign.overflows, leaves)):
        raise foreign.OverflowingError("carry")
    skeleton, data = Skeleton.of(jax.tree.unflatten(structure, leaves), _is_data)
    arrays = (jnp.asarray(leaf) for leaf in data)
    return skeleton, jax.lax.stop_gradient(
        tuple(v.astype(v.dtype) if jax.typeof(v).weak_type else v for v in arrays)
    )


def checked(returned: Any, skeleton: Skeleton, given: tuple[Any, ...]) -> Any:
    """What fun returned, if a loop can hand it on."""
    found, leaves = split(returned)
    if found != skeleton:
        raise TypeError(
            "fun must return a carry with the structure of the one it is given. It was given "
            f"{skeleton.treedef!s:.200}, but returned {found.treedef!s:.200}."
        )
    for new, old in zip(leaves, given, strict=True):
        if new.shape != old.shape:
            raise TypeError(
                f"carry must keep its shapes, but fun was given {old.shape} and returned "
                f"{new.shape}. Start with a carry of the shapes that fun returns."
            )
    return skeleton.fill(leaves)


def _is_data(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, int | float | complex | np.number)
