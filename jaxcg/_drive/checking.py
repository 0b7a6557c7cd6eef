"""Run the stages of a stop's check, on the host or within a program."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcg._base import vectors
from jaxcg._base.checks import NEVER
from jaxcg._base.control import Control
from jaxcg._base.vectors import Vector
from jaxcg._curvature import probing
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._precondition.base import Identity
from jaxcg._precondition.learned.candidates import DIAGONAL, NO_PARTS, Learned
from jaxcg._stopping import check, dense, distance, krylov, trials
from jaxcg._stopping.krylov import Solve
from jaxcg._stopping.measurement import SOLVES, TRIALS, Measurement, Stage, is_solved_by_cg


def run_check(control: Control, setup: Setup, state: State, products: Callable[[], int]) -> State:
    """The state with which the run ends or goes on. Its direction is the check's step.

    Each program of a linear solve takes at most `products()`, so that the host can take a Ctrl-C.
    """
    method, state = setup.method, state.with_direction(())

    def compiled(stage: Callable[..., Measurement]) -> Callable[..., Measurement]:
        return functools.partial(control.call, stage, setup, state)

    solve: Callable[..., Measurement] = functools.partial(_solve, control, products, setup, state)
    if method.tiny:  # The calls from Python would take longer than the products.
        solve = compiled(_solve_at_once)
    # A solve holds the most vectors, so it comes first, when no earlier record is still alive.
    table = [
        (is_solved_by_cg(setup, vectors.size(state.x)), SOLVES, solve),
        (method.confirms, TRIALS, compiled(trials.run)),
        (method.dense, (Stage.DENSE,), compiled(dense.measure)),
        (True, (Stage.ASSESS,), compiled(distance.assess)),
    ]

    def act(work: Measurement) -> Measurement:
        for applies, stages, action in table:
            work = control.when(work.is_in(*stages), action, work) if applies else work
        return work

    # The first record has no name here, since that would keep its vector alive.
    work = control.repeat(
        lambda work: ~work.is_in(Stage.DONE), act, control.call(check.begin, setup, state)
    )
    state, keeps = control.call(check.conclude, setup, state, work)
    if method.learns:
        state = control.when(keeps, lambda state: control.call(_scaled, state, work.roots), state)
    return state.with_direction(work.vector)


def _solve(
    control: Control, products: Callable[[], int], setup: Setup, state: State, work: Measurement
) -> Measurement:
    vector, work = work.vector, work._replace(vector=())
    first = control.call(krylov.start, setup, vector, state, work, donate=True)

    def advance(solve: Solve) -> Solve:
        return control.call(_advance, setup, solve, state, work, np.int32(products()), donate=True)

    end = control.repeat(lambda solve: solve.going, advance, first)
    return control.call(krylov.finish, setup, state, work, end)


def _solve_at_once(setup: Setup, state: State, work: Measurement) -> Measurement:
    end = _advance(setup, krylov.start(setup, work.vector, state, work), state, work, NEVER // 2)
    return krylov.finish(setup, state, work, end)


def _advance(setup: Setup, solve: Solve, state: State, work: Measurement, most: Any) -> Solve:
    given, parts = setup.preconditioner.initial, state.learned or NO_PARTS
    precondition: Callable[[Vector], Vector] | None = None
    if not isinstance(given, Identity):
        precondition = functools.partial(given.apply, None, state.x)
    elif any(part for name, part in parts.items() if name != DIAGONAL.part):
        kind = state.progress.rate.adoption.kind

        def precondition(v: Vector) -> Vector:
            # The check has its own diagonal, which is fresher.
            return vectors.scale(kind > DIAGONAL.kind, Learned(kind, parts).apply(None, state.x, v))

    return krylov.advance(setup, state, work, solve, most, precondition)


def _scaled(state: State, roots: Vector) -> State:
    """The run adopts the scaling with which its stop was refused."""
    weights = tuple(probing.in_range(root * root) for root in roots)
    state = state.replace(learned=(state.learned or NO_PARTS) | {DIAGONAL.part: weights})
    return state.with_progress(rate=state.progress.rate.in_need(DIAGONAL.kind, state.njev))
