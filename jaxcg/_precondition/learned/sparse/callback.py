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

from jaxcg import _jax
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
    solved = jax.lax.platform_dependent(ticket, joined, cpu=_in_place, default=_copied)
    scaled = vectors.times(weights, v)
    return vectors.select(jnp.isnan(solved[0]), scaled, vectors.split_like(solved, v))


def _in_place(ticket: Any, v: jax.Array) -> jax.Array:
    """On XLA's own buffers.

    A `pure_callback` would wait for another of XLA's threads to copy v. That wait never ends on one
    core, or if every thread is in such a callback.
    """

    def write(_: Any, out: Any, ticket: Any, v: Any) -> None:
        np.asarray(out)[...] = _on_host(ticket, np.asarray(v))

    kind = jax.ShapeDtypeStruct(v.shape, v.dtype)
    return _jax.buffer_callback(write, kind, vmap_method="sequential")(ticket, v)


def _copied(ticket: Any, v: jax.Array) -> jax.Array:
    """In words, since the callback's thread ignores `jax.enable_x64` and would round a float64."""
    dtype = v.dtype

    def solved(ticket: Any, words: Any) -> np.ndarray:
        given = np.asarray(words).ravel().view(dtype)
        return _on_host(ticket, given).view(np.uint32).reshape(words.shape)

    words = jax.lax.bitcast_convert_type(v, np.uint32)
    kind = jax.ShapeDtypeStruct(words.shape, words.dtype)
    words = jax.pure_callback(solved, kind, ticket, words, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(words, dtype)


def _on_host(ticket: Any, v: np.ndarray) -> np.ndarray:
    inverse = _inverses.get(np.asarray(ticket).item())
    with np.errstate(all="ignore"):
        solved = np.full_like(v, np.nan) if inverse is None else inverse.solve(v.astype(float))
        return solved.astype(v.dtype)
