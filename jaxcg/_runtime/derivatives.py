"""Derivatives of the solution, by the implicit function theorem.

At a minimum the free variables' gradient is zero, so H dx = -(dg/dp) dp, and variables held by a
bound move with it. The system is solved from Hessian-vector products. Every tangent is
NaN if the minimisation failed, or if that solve does.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxcg._base import flow, modes, vectors
from jaxcg._base.vectors import Vector, zero_where
from jaxcg._domain.base import Domain
from jaxcg._objective import differences, hessian
from jaxcg._objective.objective import Evaluation, Objective
from jaxcg._precondition.base import Identity, Preconditioner
from jaxcg._precondition.learned import diagonal
from jaxcg._precondition.learned.probing import Site
from jaxcg._runtime import linear
from jaxcg._runtime.linear import Operator

_EVEN = 10  # tuned: scales within this factor are mostly noise, which would slow the solve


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


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
@modes.shielded
def _rule(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    with flow.varying_as(primals[1].x):
        return _tangents(primals, tangents)


def _tangents(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    problem, _, success = primals
    solution = differentiable(*primals)  # so that higher derivatives see x move
    objective, x, g = problem.objective, solution.x, vectors.conjugate(solution.jac)
    d_domain = jax.tree.map(_instantiated, tangents[0].domain)
    held, d_held = problem.domain.sensitivity(x, g, d_domain)
    build, data, d_data = _moving_part(objective, tangents[0].objective)
    exact, eps = hessian.has_forward_mode(objective, x), vectors.epsilon(x)

    def free(v: Vector) -> Vector:
        return v if held is None else zero_where(held, v)

    def precondition(v: Vector) -> Vector:
        return free(problem.preconditioner.apply(None, x, v))

    roots = _scales(*jax.lax.stop_gradient((objective, x)), free)
    changed: Callable[[Vector, Vector], Evaluation]
    if exact:
        bend = jax.linearize(lambda x: objective.evaluate(x).g, x)[1]
        changed = jax.linearize(lambda data, x: build(data).evaluate(x), data, x)[1]
    else:
        bend = functools.partial(differences.product, objective, x, roots=roots)
        changed, eps = differences.push(build, data, x, roots), eps**differences.PRECISION_POWER

    def system(v: Vector) -> Vector:
        return free(bend(vectors.cast_like(free(v), x)))

    push, given = changed(d_data, d_held), not isinstance(problem.preconditioner, Identity)
    d_free = free(_solve(system, free(push.g), roots, precondition if given else None, eps))
    d_x = vectors.subtract(d_held, vectors.cast_like(d_free, x))
    moved = changed(d_data, d_x)
    # The free variables' gradient is zero, so f needs no linear solve.
    d_fun = push.value.astype(solution.fun.dtype)
    d_jac = vectors.cast_like(vectors.conjugate(moved.g), x)
    tangent = Solution(x=d_x, fun=d_fun, jac=d_jac, aux=moved.aux)

    def void(leaf: Any) -> Any:
        if leaf.dtype == jax.dtypes.float0:
            return leaf
        return leaf * jnp.where(success, 1, np.nan).astype(leaf.dtype)

    return solution, jax.tree.map(void, tangent)


def _instantiated(tangent: Any) -> Any:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _moving_part(
    objective: Objective, change: Any
) -> tuple[Callable[[Vector], Objective], Any, Any]:
    """The data that has tangents, and a function that puts it back. The rest may allow none."""
    leaves, structure = jax.tree.flatten(objective)
    tangents = dict(enumerate(jax.tree.leaves(change)))
    places = [i for i, t in tangents.items() if not isinstance(t, SymbolicZero)]
    places = [i for i in places if tangents[i].dtype != jax.dtypes.float0]

    def build(data: Vector) -> Objective:
        new = dict(zip(places, data, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return build, tuple(jnp.asarray(leaves[i]) for i in places), tuple(tangents[i] for i in places)


def _scales(objective: Objective, x: Vector, free: Operator) -> Vector:
    """The roots of the weights that balance the free variables' Hessian."""
    exact = hessian.has_forward_mode(objective, x)

    def multiply(v: Vector, weights: Vector) -> Vector:
        if exact:
            return free(hessian.product(objective, x, 1.0, free(v)))
        return free(differences.product(objective, x, free(v), tuple(map(jnp.sqrt, weights))))

    site = Site(domain=Domain(), x=x, g=vectors.widen(x), seed=jnp.int32(0))
    roots = tuple(map(jnp.sqrt, diagonal.equilibrate(site, multiply, by_sizes=not exact).weights))
    least = 1 / vectors.max_abs(tuple(1 / root for root in roots))
    even = vectors.max_abs(roots) <= _EVEN * least
    return tuple(jnp.where(even, least.astype(root.dtype), root) for root in roots)


def _solve(
    system: Operator, b: Vector, roots: Vector, given: Operator | None, eps: float
) -> Vector:
    """A linear solve that JAX can transpose. It works on real parts, where H is symmetric."""
    split, join = vectors.real_parts, functools.partial(vectors.from_real_parts, like=b)
    roots = tuple(root for root, leaf in zip(roots, b, strict=True) for _ in split((leaf,)))

    def on_parts(operator: Operator) -> Operator:
        return lambda v: split(operator(join(v)))

    def run(product: Operator, rhs: Vector) -> Vector:
        return linear.solve(product, rhs, roots, given and on_parts(given), eps)

    # The transpose needs every leaf to depend on the tangents, even one that is simply zero.
    tie = 0 * vectors.total(map(jnp.sum, split(b)))
    rhs = tuple(part + tie.astype(part.dtype) for part in split(b))
    return join(jax.lax.custom_linear_solve(on_parts(system), rhs, run, symmetric=True))
