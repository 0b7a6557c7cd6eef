"""Derivatives of the solution, by the implicit function theorem.

At a minimum the free variables' gradient is zero, so H dx = -(dg/dp) dp, and variables held by a
bound move with it. The system is solved by linear CG on Hessian-vector products. Every tangent
is NaN if the minimisation failed, or if that solve does.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector, dot, zero_where
from jaxcg._domain.base import Domain
from jaxcg._objective.objective import Objective
from jaxcg._precondition.base import Preconditioner

Operator = Callable[[Vector], Vector]

# The linear solve, all tuned. The powers are of eps, and bound the squared relative residual.
_AIM_POWER, _ACCEPT_POWER = 1.5, 0.6
_LEAST_STEPS, _STEPS_PER_UNKNOWN, _MOST_STEPS = 100, 20, 100_000


class Problem(NamedTuple):
    objective: Objective
    domain: Domain
    preconditioner: Preconditioner


class Solution(NamedTuple):
    x: Vector
    fun: jax.Array
    jac: Vector
    aux: tuple[jax.Array, ...]


@jax.custom_jvp
def differentiable(problem: Problem, solution: Solution, success: jax.Array) -> Solution:
    """`solution` itself, with its derivatives with respect to the problem's data."""
    return solution


@differentiable.defjvp
def _tangents(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    problem, _, success = primals
    objective, d_objective = problem.objective, tangents[0].objective
    solution = differentiable(*primals)  # so that higher derivatives see x move
    x, g = solution.x, vectors.conjugate(solution.jac)
    held, d_held = problem.domain.sensitivity(x, g, tangents[0].domain)

    def free(v: Vector) -> Vector:
        return v if held is None else zero_where(held, v)

    def evaluate(objective: Any, x: Vector) -> Any:
        return objective.evaluate(x)

    _, push = jax.jvp(evaluate, (objective, x), (d_objective, d_held))
    _, hessian = jax.linearize(lambda x: objective.evaluate(x).g, x)

    def system(v: Vector) -> Vector:
        return free(hessian(vectors.cast_like(free(v), x)))

    def precondition(v: Vector) -> Vector:
        return free(problem.preconditioner.apply(None, x, v))

    d_free = free(_solve(system, precondition, free(push.g), vectors.epsilon(x)))
    d_x = vectors.subtract(d_held, vectors.cast_like(d_free, x))
    _, moved = jax.jvp(evaluate, (objective, x), (d_objective, d_x))
    # The free variables' gradient is zero, so f needs no linear solve.
    d_fun = push.value.astype(solution.fun.dtype)
    d_jac = vectors.cast_like(vectors.conjugate(moved.g), x)
    tangent = Solution(x=d_x, fun=d_fun, jac=d_jac, aux=moved.aux)

    def void(leaf: Any) -> Any:
        if leaf.dtype == jax.dtypes.float0:
            return leaf
        return leaf * jnp.where(success, 1, np.nan).astype(leaf.dtype)

    return solution, jax.tree.map(void, tangent)


def _solve(system: Operator, precondition: Operator, b: Vector, eps: float) -> Vector:
    """A linear solve that JAX can transpose. It works on real parts, where H is symmetric."""
    split, join = vectors.real_parts, functools.partial(vectors.from_real_parts, like=b)

    def run(product: Operator, rhs: Vector) -> Vector:
        return _linear_cg(product, lambda v: split(precondition(join(v))), rhs, eps)

    def product(v: Vector) -> Vector:
        return split(system(join(v)))

    # The transpose needs every leaf to depend on the tangents, even one that is simply zero.
    tie = 0 * vectors.total(map(jnp.sum, split(b)))
    rhs = tuple(part + tie.astype(part.dtype) for part in split(b))
    return join(jax.lax.custom_linear_solve(product, rhs, run, symmetric=True))


def _linear_cg(product: Operator, precondition: Operator, b: Vector, eps: float) -> Vector:
    """The solution, or NaN unless the matrix proved positive and the residual small.

    `jax.scipy.sparse.linalg.cg` reports neither, and its products fail on an explicit mesh.
    """
    unit = vectors.max_abs(b)
    unit = jnp.where(unit > 0, unit, 1)
    b = vectors.scale(1 / unit, b)
    b_b, limit = dot(b, b), min(_LEAST_STEPS + _STEPS_PER_UNKNOWN * vectors.size(b), _MOST_STEPS)

    def going(carry: Any) -> jax.Array:
        _, r, _, _, count = carry
        return (dot(r, r) > eps**_AIM_POWER * b_b) & (count < limit)

    def step(carry: Any) -> Any:
        v, r, d, r_z, count = carry
        bent = product(d)
        curvature = dot(d, bent)
        length = jnp.where(curvature > 0, r_z / curvature, np.nan)
        v, r = vectors.move(v, length, d), vectors.move(r, -length, bent)
        z = precondition(r)
        new_r_z = dot(r, z)
        return v, r, vectors.move(z, new_r_z / r_z, d), new_r_z, count + 1

    z = precondition(b)
    v = jax.lax.while_loop(going, step, (vectors.zeros_like(b), b, z, dot(b, z), 0))[0]
    residual = vectors.subtract(b, product(v))
    solved = dot(residual, residual) <= eps**_ACCEPT_POWER * b_b
    return vectors.scale(jnp.where(solved, unit, np.nan), v)
