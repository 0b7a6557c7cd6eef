"""Vectors of unit length along a leaf's last axis."""

import jax
import jax.numpy as jnp

from jaxcg._base import vectors, xla
from jaxcg._problem.domains.manifold import Manifold


class Sphere(Manifold):
    name = "sphere"
    axes = (-1,)

    def fault(self, x: jax.Array) -> str | None:
        least = 1 if x.dtype.kind == "c" else 2
        return None if x.ndim and x.shape[-1] >= least else f"a last axis of {least} or more"

    def vectors_in(self, x: jax.Array) -> int:
        return 1

    def inner(self, x: jax.Array, v: jax.Array) -> jax.Array:
        if xla.is_short(x):
            entries = (jnp.split(a, a.shape[-1], -1) for a in (x, v))
            return vectors.total(map(vectors.real_product, *entries))
        return jnp.sum(vectors.real_product(x, v), -1, keepdims=True)

    def times(self, v: jax.Array, factor: jax.Array) -> jax.Array:
        return v * factor

    def normaliser(self, y: jax.Array) -> jax.Array:
        return 1 / jnp.sqrt(self.inner(y, y))  # rsqrt may be off by several units
