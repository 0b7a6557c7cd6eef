"""Solving with the Hessian: right in every component, whatever its units, or else NaN.

`jax.scipy.sparse.linalg.cg` reports no failure, and its products fail on an explicit mesh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import flow, vectors, xla
from jaxcg._base.signs import random_signs
from jaxcg._base.vectors import Vector, dot, times

Operator = Callable[[Vector], Vector]

# All tuned. The powers are of eps, and bound shares: two of the forces, two of the solution.
_AIM_POWER, _LATER_POWER, _REFINE_POWER, _ACCEPT_POWER = 0.85, 0.4, 0.6, 0.3
_LEAST_STEPS, _STEPS_PER_UNKNOWN, _MOST_STEPS = 100, 20, 100_000
_ROUNDS = 4


class _Descent(NamedTuple):
    v: Vector
    residual: Vector
    d: Vector
    r_z: jax.Array
    softness: jax.Array  # the largest inverse curvature along a direction
    steps: jax.Array


class _Round(NamedTuple):
    v: Vector
    residual: Vector
    rough: Vector  # the components that are not yet right
    softness: jax.Array
    most_steps: jax.Array
    rounds: jax.Array


def solve(
    product: Operator, b: Vector, roots: Vector, given: Operator | None, eps: float
) -> Vector:
    """The vectors are real. `roots` balance the matrix, and `given` is the user's preconditioner.

    CG is blind to components whose forces are small beside others', so each further round solves
    for those alone.
    """

    def balanced(v: Vector) -> Vector:
        return times(roots, product(times(roots, v)))

    def precondition(v: Vector) -> Vector:
        return v if given is None else _over(given(_over(v, roots)), roots)

    def once(last: _Round) -> _Round:
        forces = tuple(
            jnp.where(rough, r, 0) for rough, r in zip(last.rough, last.residual, strict=True)
        )
        first = last.rounds == 0
        aim = jnp.where(first, eps**_AIM_POWER, eps**_LATER_POWER)
        end = _linear_cg(balanced, precondition, forces, aim, last.most_steps)
        # If the matrix is singular, a part of the forces may have no solution though all have one.
        kept = first | (end.steps < last.most_steps) & (end.softness < jnp.inf)
        v = vectors.select(kept, vectors.add(last.v, end.v), last.v)
        residual = vectors.subtract(b, balanced(v))
        # A component that is zero is judged beside those that it is coupled to.
        beside = [balanced(_shuffled(v, 2 * last.rounds + i)) for i in range(2)]
        rough = tuple(
            kept & (abs(r) > eps**_REFINE_POWER * (abs(own) + abs(one) + abs(other)))
            for r, own, one, other in zip(residual, v, *beside, strict=True)
        )
        return _Round(
            v=v,
            residual=residual,
            rough=rough,
            softness=jnp.where(first, jnp.maximum(end.softness, 1), last.softness),
            most_steps=jnp.where(first, end.steps + _LEAST_STEPS, last.most_steps),
            rounds=last.rounds + 1,
        )

    def going(last: _Round) -> jax.Array:
        # Zeros are judged as stored: a b that cancels may round otherwise in each of its kernels.
        left = (rough & (r != 0) for rough, r in zip(last.rough, last.residual, strict=True))
        rough = vectors.total(xla.count(leaf, last.softness.dtype) for leaf in left)
        return (rough > 0) & (last.rounds < _ROUNDS)

    b = times(roots, b)
    start = _Round(
        v=vectors.zeros_like(b),
        residual=b,
        rough=tuple(jnp.ones_like(leaf, bool) for leaf in b),
        softness=jnp.ones((), vectors.scalar_dtype(b)),
        most_steps=jnp.int32(min(_LEAST_STEPS + _STEPS_PER_UNKNOWN * vectors.size(b), _MOST_STEPS)),
        rounds=jnp.int32(0),
    )
    end = flow.while_loop(going, once, start)
    right = end.softness * vectors.norm(end.residual) <= eps**_ACCEPT_POWER * vectors.norm(end.v)
    return vectors.scale(jnp.where(right, 1, np.nan), times(roots, end.v))


def _linear_cg(
    product: Operator, precondition: Operator, b: Vector, aim: jax.Array, limit: jax.Array
) -> _Descent:
    """The solution and the softness are NaN unless the matrix proves positive."""
    unit = vectors.max_abs(b)
    b = vectors.scale(1 / unit, b)
    b_b = dot(b, b)

    def going(s: _Descent) -> jax.Array:
        return (dot(s.residual, s.residual) > aim * aim * b_b) & (s.steps < limit)

    def step(s: _Descent) -> _Descent:
        bent = product(s.d)
        curvature = dot(s.d, bent)
        curvature = jnp.where(curvature > 0, curvature, np.nan)
        residual = vectors.move(s.residual, -s.r_z / curvature, bent)
        z = precondition(residual)
        r_z = dot(residual, z)
        return _Descent(
            v=vectors.move(s.v, s.r_z / curvature, s.d),
            residual=residual,
            d=vectors.move(z, r_z / s.r_z, s.d),
            r_z=r_z,
            softness=jnp.maximum(s.softness, dot(s.d, s.d) / curvature),
            steps=s.steps + 1,
        )

    z, zeros = precondition(b), vectors.zeros_like(b)
    start = _Descent(v=zeros, residual=b, d=z, r_z=dot(b, z), softness=0 * b_b, steps=jnp.int32(0))
    end = flow.while_loop(going, step, start)
    return end._replace(v=vectors.scale(unit, end.v))


def _shuffled(v: Vector, seed: jax.Array) -> Vector:
    return tuple(leaf * random_signs(leaf, seed * len(v) + i) for i, leaf in enumerate(v))


def _over(v: Vector, roots: Any) -> Vector:
    return tuple(map(jnp.divide, v, roots))
