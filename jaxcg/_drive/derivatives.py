"""Derivatives of the solution, by the implicit function theorem.

At a minimum the free variables' gradient is zero, so H dx = -(dg/dp) dp, and variables held by a
bound move with it. The system is solved from Hessian-vector products. A run that ended at
a limit is treated as if it had converged (Blondel et al. 2022). Every tangent is NaN if the
minimisation failed in another way, or if that solve does.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _jax
from jaxcg._base import flow, modes, vectors
from jaxcg._base.status import Status, is_among
from jaxcg._base.vectors import Vector
from jaxcg._curvature import differences
from jaxcg._curvature.operator import HessianOperator
from jaxcg._curvature.solve import System
from jaxcg._precondition.base import Identity, Preconditioner
from jaxcg._problem.domains.base import Domain
from jaxcg._problem.objective import Evaluation, Objective

_FAILURES = Status.LINE_SEARCH_FAILED, Status.NON_FINITE, Status.UNBOUNDED, Status.NO_MINIMUM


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
def differentiable(problem: Problem, solution: Solution, status: jax.Array) -> Solution:
    """`solution` itself, with its derivatives with respect to the problem's data."""
    return solution


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
@modes.shielded
def _rule(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    with flow.varying_as(primals[1].x):
        return _tangents(primals, tangents)


def _tangents(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    problem, _, status = primals
    solution = differentiable(*primals)  # so that higher derivatives see x move
    objective, x, g = problem.objective, solution.x, vectors.conjugate(solution.jac)
    d_domain = jax.tree.map(_instantiated, tangents[0].domain)
    domain, moves = problem.domain, problem.domain.sensitivity(x, g, d_domain)
    build, data, d_data = _moving_part(objective, tangents[0].objective)

    hessian = HessianOperator(objective=objective, domain=domain, x=x, g=g, eps=vectors.epsilon(x))
    system = System.of(hessian, moves.held)
    free = system.free

    def precondition(v: Vector) -> Vector:
        return free(problem.preconditioner.apply(None, x, v))

    changed: Callable[[Vector, Vector], Evaluation]
    if hessian.is_exact:
        changed = jax.linearize(lambda data, x: build(data).evaluate(x), data, x)[1]
    else:
        changed = differences.push(build, data, x, system.roots)

    d_held, given = moves.motion, not isinstance(problem.preconditioner, Identity)
    push = changed(d_data, d_held)
    force = push.g if moves.force is None else vectors.add(push.g, moves.force)
    d_free = free(system.solve(free(force), precondition if given else None))
    d_x = vectors.subtract(d_held, vectors.cast_like(d_free, x))
    moved = changed(d_data, d_x)
    # The free variables' gradient is zero, so f needs no linear solve.
    d_fun = (push.value + moves.penalty).astype(solution.fun.dtype)
    d_jac = vectors.cast_like(vectors.conjugate(moved.g), x)
    tangent = Solution(x=d_x, fun=d_fun, jac=d_jac, aux=moved.aux)

    def void(leaf: Any) -> Any:
        if leaf.dtype == jax.dtypes.float0:
            return leaf
        return leaf * jnp.where(is_among(status, *_FAILURES), np.nan, 1).astype(leaf.dtype)

    return solution, jax.tree.map(void, tangent)


def _instantiated(tangent: Any) -> Any:
    return (
        jnp.zeros(tangent.shape, tangent.dtype)
        if isinstance(tangent, _jax.SymbolicZero)
        else tangent
    )


def _moving_part(
    objective: Objective, change: Any
) -> tuple[Callable[[Vector], Objective], Any, Any]:
    """The data that has tangents, and a function that puts it back. The rest may allow none."""
    leaves, structure = jax.tree.flatten(objective)
    tangents = dict(enumerate(jax.tree.leaves(change)))
    places = [i for i, t in tangents.items() if not isinstance(t, _jax.SymbolicZero)]
    places = [i for i in places if tangents[i].dtype != jax.dtypes.float0]

    def build(data: Vector) -> Objective:
        new = dict(zip(places, data, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return build, tuple(jnp.asarray(leaves[i]) for i in places), tuple(tangents[i] for i in places)
