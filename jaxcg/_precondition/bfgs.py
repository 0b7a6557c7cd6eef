"""Every pair so far, for problems small enough to hold two square matrices.

The L-BFGS matrix is `gamma * rest + learnt`: what the updates have left of the identity, and what
they have added. Keeping the two apart lets `gamma` follow the latest curvature, which plain BFGS
cannot do. Stale pairs slow a long run along a curved valley, so all are dropped now and then.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector, matrix_times

_SWEEPS, _GRACE = 10, 50  # tuned: the pairs are dropped every 10 n + 50 steps


class DenseBFGS(NamedTuple):
    rest: jax.Array
    learnt: jax.Array
    gamma: jax.Array
    age: jax.Array  # pairs folded in

    @classmethod
    def empty(cls, zeros: Vector) -> "DenseBFGS":
        size, dtype = vectors.size(zeros), vectors.scalar_dtype(zeros)
        rest, learnt = jnp.eye(size, dtype=dtype), jnp.zeros((size, size), dtype)
        return cls(rest=rest, learnt=learnt, gamma=jnp.ones((), dtype), age=jnp.int32(0))

    def remember(
        self, s: Vector, y: Vector, s_y: jax.Array, y_y: jax.Array, *, add: jax.Array
    ) -> "DenseBFGS":
        """Fold in a pair, if `add`."""
        step, change = (jnp.where(add, _join(v) * jax.lax.rsqrt(s_y), 0) for v in (s, y))

        def update(matrix: jax.Array, weight: float) -> jax.Array:
            """(I - s y') M (I - y s') + weight s s', for s.y = 1."""
            mapped = matrix_times(matrix, change)
            half = (jnp.sum(change * mapped) + weight) / 2 * step - mapped
            return matrix + (step[:, None] * half[None] + half[:, None] * step[None])

        old = self.forget(add & (self.age >= _SWEEPS * len(step) + _GRACE))
        return DenseBFGS(
            rest=update(old.rest, 0),
            learnt=update(old.learnt, 1),
            gamma=jnp.where(add, s_y / y_y, self.gamma),
            age=old.age + add,
        )

    def forget(self, when: jax.Array) -> "DenseBFGS":
        return vectors.select(when, self.empty((self.rest[0],)), self)

    def apply(self, g: Vector, initial: Callable[[Vector], Vector]) -> Vector:
        """The inverse Hessian times `g`. It is built on the identity, whatever `initial` is."""
        return _split(matrix_times(self.gamma * self.rest + self.learnt, _join(g)), g)


def _join(v: Vector) -> jax.Array:
    dtype = vectors.scalar_dtype(v)
    return jnp.concatenate([part.ravel().astype(dtype) for part in vectors.real_parts(v)])


def _split(joined: jax.Array, like: Vector) -> Vector:
    parts, start = [], 0
    for model in vectors.real_parts(like):
        parts.append(joined[start : start + model.size].reshape(model.shape).astype(model.dtype))
        start += model.size
    return vectors.from_real_parts(tuple(parts), like)
