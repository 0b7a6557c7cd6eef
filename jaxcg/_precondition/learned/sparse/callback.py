"""How a program reaches an inverse on the host.

It holds only a number, the ticket. So another inverse compiles nothing, and no program that is
cached keeps a factor alive.
"""

import itertools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector

_inverses: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_tickets = itertools.count(1)


def ticket_for(inverse: Any) -> np.int32:
    _inverses[ticket := next(_tickets)] = inverse
    return np.int32(ticket)


def solve(ticket: Any, weights: Vector, v: Vector) -> Vector:
    """If the inverse is gone, only its diagonal `weights` are applied."""
    joined = vectors.join(v)
    kind = jax.ShapeDtypeStruct(joined.shape, joined.dtype)
    solved = jax.pure_callback(_on_host, kind, ticket, joined, vmap_method="sequential")
    scaled = vectors.times(weights, v)
    return vectors.select(jnp.isnan(solved[0]), scaled, vectors.split_like(solved, v))


def _on_host(ticket: Any, v: Any) -> np.ndarray:
    inverse, v = _inverses.get(np.asarray(ticket).item()), np.asarray(v)
    if inverse is None:
        return np.full_like(v, np.nan)
    with np.errstate(all="ignore"):
        return inverse.solve(v.astype(float)).astype(v.dtype)
