"""Every work-around for XLA, each with its reason. tests/test_xla.py names their guards."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

_SHORT = 6  # tuned


def after(flag: jax.Array, scalar: jax.Array) -> jax.Array:
    """`flag`, once `scalar`, which is never NaN, has been computed.

    A vector update that waits for a scalar may overwrite what that scalar was reduced from.
    Otherwise XLA first copies the vector.
    """
    return flag & ~jnp.isnan(scalar)


def unshared(v: Iterable[jax.Array]) -> tuple[jax.Array, ...]:
    """`-v`, for a reduction that is blind to sign. XLA stores a vector that two reductions read."""
    return tuple(-leaf for leaf in v)


def unshared_difference(a: Iterable[jax.Array], b: Iterable[jax.Array]) -> tuple[jax.Array, ...]:
    """`unshared(a - b)`, in a form that leaves `a - b` itself to the other reduction."""
    return tuple(v - u for u, v in zip(a, b, strict=True))


def sharded_zeros(leaf: jax.Array) -> jax.Array:
    """Zeros that depend on `leaf`. An automatic mesh would give each device all of plain ones."""
    return jnp.isnan(leaf).astype(leaf.dtype) * 0


def apart(v: Any) -> Any:
    """`v`, computed once. XLA would repeat a stencil within each term of the next one."""
    return jax.lax.optimization_barrier(v)


def count(mask: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """In place of `any`: a sum of floats shares the inner products' all-reduce."""
    return jnp.sum(mask, dtype=dtype)


def fused_max(leaf: jax.Array) -> jax.Array:
    """Of numbers that are not negative. XLA stores the input of a reduction with one result."""
    zero = jnp.zeros((), leaf.dtype)
    if jax.typeof(leaf).sharding.mesh.size > 1:  # one with two would gather
        return jnp.max(leaf, initial=zero)
    return jnp.maximum(*jax.lax.reduce((leaf, leaf), (zero, zero), _both_larger, range(leaf.ndim)))


def _both_larger(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    return tuple(map(jax.lax.max, a, b))


def excess(leaf: jax.Array, bound: jax.Array) -> jax.Array:
    """Zero if `max(abs(leaf)) <= bound`. On a CPU this sum is several times as fast as that max."""
    return jnp.sum(jnp.maximum(abs(leaf) - bound, 0))


def is_short(leaf: jax.Array) -> bool:
    """Whether to unroll a sum over its last axis. On a CPU that is several times as fast."""
    return leaf.ndim > 1 and leaf.shape[-1] <= _SHORT and not jax.typeof(leaf).sharding.spec[-1]
