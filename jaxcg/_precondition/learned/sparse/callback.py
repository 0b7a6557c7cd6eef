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
    # The callback's thread knows nothing of `jax.enable_x64`, and JAX would round a float64 there.
    words = jax.lax.bitcast_convert_type(joined, np.uint32)
    kind = jax.ShapeDtypeStruct(words.shape, words.dtype)
    words = jax.pure_callback(_on_host, kind, ticket, words, vmap_method="sequential")
    solved = jax.lax.bitcast_convert_type(words, joined.dtype)
    scaled = vectors.times(weights, v)
    return vectors.select(jnp.isnan(solved[0]), scaled, vectors.split_like(solved, v))


def _on_host(ticket: Any, words: Any) -> np.ndarray:
    inverse = _inverses.get(np.asarray(ticket).item())
    v = np.asarray(words).ravel().view(np.float32 if words.ndim == 1 else np.float64)
    with np.errstate(all="ignore"):
        solved = np.full_like(v, np.nan) if inverse is None else inverse.solve(v.astype(float))
        return solved.astype(v.dtype).view(np.uint32).reshape(words.shape)
