"""The last few pairs, at two vectors each.

The two-loop recursion is written as matrix products, so it needs no loop. With R the upper
triangle of S'Y in order of age, it needs only R's inverse, which is kept up to date: dropping the
oldest pair clears a row and a column, and adding a pair adds a column.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector, matrix_times


class CompactLBFGS(NamedTuple):
    """Recent steps and changes of gradient in a ring, each pair scaled to s.y = 1."""

    s: Vector  # each leaf has a first axis for the pairs
    y: Vector
    inverse: jax.Array  # of R; zero in the rows and columns of empty slots
    gamma: jax.Array  # scales the initial matrix
    slot: jax.Array  # the next to fill

    @classmethod
    def empty(cls, zeros: Vector, length: int) -> "CompactLBFGS":
        dtype = vectors.scalar_dtype(zeros)

        def stack() -> Vector:
            return tuple(jax.lax.broadcast(leaf, (length,)) for leaf in zeros)

        square = jnp.zeros((length, length), dtype)
        return cls(
            s=stack(), y=stack(), inverse=square, gamma=jnp.ones((), dtype), slot=jnp.int32(0)
        )

    @property
    def capacity(self) -> int:
        return self.inverse.shape[-1]

    def remember(
        self, s: Vector, y: Vector, s_y: jax.Array, y_y: jax.Array, *, add: jax.Array
    ) -> "CompactLBFGS":
        """Replace the oldest pair, if `add`."""
        chosen = (jnp.arange(self.capacity) == self.slot) & add
        s, y = (vectors.scale(jax.lax.rsqrt(s_y), v) for v in (s, y))
        inverse = jnp.where(chosen[:, None] | chosen[None], 0, self.inverse)
        column = jnp.where(chosen, 1, -matrix_times(inverse, _products(self.s, y)))

        def store(stack: Vector, v: Vector) -> Vector:
            pairs = zip(stack, v, strict=True)
            return tuple(jnp.where(_down(chosen, a), b[None], a) for a, b in pairs)

        return CompactLBFGS(
            s=store(self.s, s),
            y=store(self.y, y),
            inverse=jnp.where(chosen[None], column[:, None], inverse),
            gamma=jnp.where(add, s_y / y_y, self.gamma),
            slot=(self.slot + add) % self.capacity,
        )

    def forget(self, when: jax.Array) -> "CompactLBFGS":
        inverse, gamma = jnp.where(when, 0, self.inverse), jnp.where(when, 1, self.gamma)
        return self._replace(inverse=inverse, gamma=gamma)

    def apply(self, g: Vector, initial: Callable[[Vector], Vector]) -> Vector:
        """The inverse Hessian times `g`, built on the `initial` one."""
        first = matrix_times(self.inverse, _products(self.s, g))
        r = vectors.scale(self.gamma, initial(vectors.subtract(g, _mix(self.y, first))))
        second = matrix_times(self.inverse.T, first - _products(self.y, r))
        return vectors.add(r, _mix(self.s, second))


def _down(weights: jax.Array, stack: jax.Array) -> jax.Array:
    return jnp.expand_dims(weights, range(1, stack.ndim))


def _products(stack: Vector, v: Vector) -> jax.Array:
    return vectors.total(
        jnp.sum(vectors.real_product(a, b[None]), axis=tuple(range(1, a.ndim)))
        for a, b in zip(stack, v, strict=True)
    )


def _mix(stack: Vector, weights: jax.Array) -> Vector:
    return tuple(jnp.sum(_down(weights, a).astype(a.dtype) * a, axis=0) for a in stack)
