"""Random signs that need no key."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_GOLDEN = np.uint32(0x9E3779B9)  # derived: 2**32 over the golden ratio, which spreads the seeds
_MIXERS = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)  # cited: MurmurHash3's finaliser


def random_signs(like: jax.Array, seed: Any) -> jax.Array:
    """Of sizes from 3/4 to 5/4, so that equal entries cannot cancel.

    A hash of the index compiles far faster than `jax.random`, and any mesh gives the same numbers.
    """
    bits = jnp.asarray(seed).astype(jnp.uint32) * _GOLDEN + _GOLDEN
    sharding = jax.typeof(like).sharding if any(jax.typeof(like).sharding.spec) else None
    for axis in range(like.ndim):
        index = lax.broadcasted_iota("uint32", like.shape, axis, out_sharding=sharding)
        bits = bits * np.uint32(like.shape[axis] % 2**32) + index
    for mixer, shift in zip(_MIXERS, (16, 13), strict=True):
        bits = (bits ^ (bits >> shift)) * mixer
    uniform = (bits >> 8).astype(np.float32) * 2.0**-23 - 1
    return (jnp.copysign(np.float32(0.75), uniform) + uniform / 2).astype(like.real.dtype)
