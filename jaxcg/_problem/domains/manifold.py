"""What the manifolds share. Each holds sets of orthonormal vectors, and a leaf may hold many."""

import abc
import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxcg._base.signs import random_signs

_NUDGE = 0.01  # tuned: beside the largest entry, to lift a start that has no nearest point


@dataclasses.dataclass(frozen=True)
class Manifold(abc.ABC):
    """The methods act on one leaf."""

    name: ClassVar[str]
    axes: ClassVar[tuple[int, ...]]  # those that one point spans

    @abc.abstractmethod
    def fault(self, x: jax.Array) -> str | None:
        """What this leaf lacks, if it cannot hold such points."""

    @abc.abstractmethod
    def vectors_in(self, x: jax.Array) -> int:
        """In one point."""

    @abc.abstractmethod
    def inner(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """The Hermitian part of x'v. For a gradient, the Lagrange multipliers."""

    @abc.abstractmethod
    def times(self, v: jax.Array, factor: jax.Array) -> jax.Array:
        """`factor` is shaped as an inner product."""

    @abc.abstractmethod
    def normaliser(self, y: jax.Array) -> jax.Array:
        """The inverse root of y'y."""

    def nearest(self, y: jax.Array) -> jax.Array:
        return self.times(y, self.normaliser(y))

    def tangent(self, x: jax.Array, v: jax.Array) -> jax.Array:
        return v - self.times(x, self.inner(x, v))

    def enter(self, x: jax.Array) -> jax.Array:
        """The nearest point or, if the vectors are zero or dependent, one of the nearest."""
        size = jnp.max(abs(x), self.axes, keepdims=True, initial=0)
        y = x / jnp.where(size == 0, 1, size)
        point = self.nearest(y)
        rank = jnp.sum(abs(point) ** 2, self.axes, keepdims=True)
        whole = abs(rank - self.vectors_in(x)) < 0.5
        return jnp.where(whole, point, self.nearest(y + _NUDGE * random_signs(y, 0)))
