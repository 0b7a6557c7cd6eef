"""Run a solve in one piece, with no help from the host, as tracing requires."""

import functools
from typing import Any

import jax

from jaxcg._base.checks import is_traced
from jaxcg._core import loop
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._runtime.derivatives import Problem, Solution, differentiable
from jaxcg._runtime.job import Job
from jaxcg._runtime.result import Result, Summary, incomplete, report


def run_in_one_piece(job: Job, state: State, pause: Any) -> Result:
    """Run to the end, or until `nit` is `pause`."""
    state, summary = job.call(_solve, state, pause)
    solution = Solution(x=state.x, fun=summary.fun, jac=summary.jac, aux=summary.aux)
    problem = Problem(
        objective=job.setup.objective,
        domain=job.setup.domain,
        preconditioner=job.setup.preconditioner.initial,
    )
    if is_traced(problem):
        solution = differentiable(problem, solution, summary.success)
    summary = summary._replace(fun=solution.fun, jac=solution.jac, aux=solution.aux)
    return job.result(state, summary, solution.x)


def _solve(setup: Setup, state: State, pause: Any) -> tuple[State, Summary]:
    state = loop.run(setup, state, pause)

    def finish(complete: bool) -> Summary:
        return report(setup, state, complete=complete)

    if not setup.method.interpolates:
        return state, finish(setup.method.reads_values)
    branches = functools.partial(finish, False), functools.partial(finish, True)
    return state, jax.lax.cond(incomplete(setup, state), *branches)
