"""Run a solve so that it can be traced: its state keeps its structure, and it has derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import flow, lockstep, modes
from jaxcg._base.checks import is_traced
from jaxcg._base.kernels import regrouped
from jaxcg._base.vectors import Vector
from jaxcg._drive import aid as aids
from jaxcg._drive import auto, schedule
from jaxcg._drive.auto import Room
from jaxcg._drive.control import InProgram, OnHost, control_for
from jaxcg._drive.derivatives import Problem, Solution, differentiable
from jaxcg._drive.job import Job, constant
from jaxcg._drive.lanes import in_groups
from jaxcg._drive.result import Result, Summary, incomplete, report
from jaxcg._iteration import history as histories
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._problem.inspection import is_self_contained
from jaxcg._problem.objective import Objective


def provide(job: Job, state: State, room: Room) -> State:
    """Let a new state hold so much help, since its structure cannot change later."""
    return aids.enlarge(state, room) if job.setup.method.looks else state


def run_in_one_piece(job: Job, state: State, pause: Any, room: Room) -> Result:
    """Run to the end, or until `nit` is `pause`. Help that the state cannot hold ends there."""
    control = job.setup.method.looks and control_for(job.programs, (job.setup, state, pause))
    if isinstance(control, OnHost):  # nothing is traced, so the looks can compile when needed
        state = schedule.run(control, job.setup, state, pause, room)
        summary = job.call(_finish, state.replace(aid=None))
    else:
        _show(job, state)
        state, summary = job.call(_solve, state, pause, room=room)
        _show(job, state)
    if modes.is_hunting():  # the result may leave the caller's program
        kept = modes.finite(state.replace(x=(), g=(), value=(), aux=()))
        state = kept.replace(x=state.x, g=state.g, value=state.value, aux=state.aux)
        record = summary.history and histories.padded(summary.history, summary.nit, finite=True)
        summary = summary._replace(history=modes.finite(record))
    solution = Solution(x=state.x, fun=summary.fun, jac=summary.jac, aux=summary.aux)
    problem = Problem(
        objective=job.setup.objective.holding(summary.aux),
        domain=job.setup.domain,
        preconditioner=job.setup.preconditioner.initial,
    )
    if is_traced(problem):
        solution = differentiable(problem, solution, summary.status)
    summary = summary._replace(fun=solution.fun, jac=solution.jac, aux=solution.aux)
    return job.result(state, summary, solution.x)


def _show(job: Job, state: State) -> None:
    """Evaluate f where `checkify` can see it. The value is not used, so it is never computed."""
    objective = job.setup.objective.holding(state.aux)
    if is_traced(state.x) and not objective.fun.trace.jaxpr.effects:
        job.programs.call(_evaluate, *constant((objective, state.x)), visible=True)


def _evaluate(objective: Objective, x: Vector) -> None:
    objective.value(x)


def _solve(setup: Setup, state: State, pause: Any, *, room: Room) -> tuple[State, Summary]:
    inputs, structure = jax.tree.flatten((setup, state, pause))

    def whole(*inputs: Any) -> tuple[State, Summary]:
        setup, state, pause = jax.tree.unflatten(structure, inputs)
        with flow.varying_as(state.x):
            state = schedule.run(InProgram(), setup, state, pause, room)
            return state, _finish(setup, state)

    if (each := auto.lane_bytes(setup, state.x, room)) and is_self_contained(setup.objective):
        return in_groups(functools.partial(regrouped, whole), each, auto.IN_PROGRAM.size)(*inputs)
    return whole(*inputs)


def _finish(setup: Setup, state: State) -> Summary:
    finish = functools.partial(report, setup, state)
    if not setup.method.interpolates:
        return finish(complete=setup.method.reads_values)
    index = jnp.where(incomplete(setup, state), 0, 1)
    return lockstep.switch(index, [lambda _: finish(complete=False)], finish(complete=True))
