"""Every work-around for XLA, each with its reason. tests/test_xla.py names their guards."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp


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


def apart(v: jax.Array) -> jax.Array:
    """`v`, computed once. XLA would repeat a stencil within each term of the next one."""
    return jax.lax.optimization_barrier(v)


def count(mask: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """In place of `any`: a sum of floats shares the inner products' all-reduce."""
    return jnp.sum(mask, dtype=dtype)


def excess(leaf: jax.Array, bound: jax.Array) -> jax.Array:
    """Zero if `max(abs(leaf)) <= bound`. On a CPU this sum is several times as fast as that max."""
    return jnp.sum(jnp.maximum(abs(leaf) - bound, 0))
