"""Run the stages of a stop's check, on the host or within a program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.checks import NEVER
from jaxcg._base.status import is_among
from jaxcg._base.vectors import Vector, select
from jaxcg._curvature import probing
from jaxcg._drive import packing
from jaxcg._drive.aid import Aid
from jaxcg._drive.control import Control
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._precondition.base import Identity
from jaxcg._precondition.learned.choice import Kind, Learned
from jaxcg._stopping import check, dense, distance, krylov, trials
from jaxcg._stopping.krylov import Solve
from jaxcg._stopping.measurement import SOLVES, TRIALS, Measurement, Stage, is_solved_by_cg


class OutOfTimeError(Exception):
    """The host may raise it between the programs of a check, which leaves the state as it was."""


def run_check(
    control: Control,
    setup: Setup,
    state: State,
    learned: Learned | None,
    products: Callable[[], int] = lambda: NEVER // 2,
) -> State:
    """`learned` is the run's preconditioner, if it has one. The state may be packed.

    The host gives the `products` that the next program may take, so that it can take a Ctrl-C
    between them. They do not change the result.
    """
    # The check reads no direction, and leaves its step as the new one.
    bare = packing.fetched(state).replace(aid=None, direction=state.direction._replace(d=()))
    kept = {"x": state.x, "g": state.g, "aux": state.aux}
    if not setup.method.rescales:
        bare, kept["preconditioner"] = bare.replace(preconditioner=None), state.preconditioner

    def solved(control: Control, work: Measurement) -> Measurement:
        solve, work = control.call(krylov.start, setup, bare, work), work._replace(vector=())

        def once(solve: Solve) -> Solve:
            most = np.int32(products())
            return control.call(_advance, setup, solve, bare, work, most, learned, donate=True)

        solve = control.repeat(lambda solve: control.read(solve.going), once, solve)
        return control.call(krylov.finish, setup, bare, work, solve)

    def compiled(stage: Callable[..., Measurement]) -> Callable[..., Measurement]:
        return lambda control, work: control.call(stage, setup, bare, work)

    stages = [
        (setup.method.confirms, TRIALS, compiled(trials.run)),
        (is_solved_by_cg(setup, vectors.size(state.x)), SOLVES, solved),
        (setup.method.dense, (Stage.DENSE,), compiled(dense.measure)),
        (True, (Stage.ASSESS,), compiled(distance.assess)),
    ]

    def once(work: Measurement) -> Measurement:
        for _, served, stage in filter(lambda entry: entry[0], stages):
            work = control.when(is_among(control.read(work.stage), *served), stage, work)
        return work

    first = control.call(check.begin, setup, bare)
    work = control.repeat(lambda work: control.read(work.stage) != Stage.DONE.value, once, first)
    new, keeps = control.call(_conclude, setup, bare, work, packs=bool(state.packed))
    aid = state.aid
    if setup.method.learns:
        aid = control.when(control.read(keeps), lambda c, aid: _scaled(c, aid, work.roots), aid)
    return new.replace(aid=aid, direction=new.direction._replace(d=work.vector), **kept)


def _advance(
    setup: Setup, solve: Solve, state: State, work: Measurement, most: Any, learned: Learned | None
) -> Solve:
    given = setup.preconditioner.initial
    aid: Callable[[Vector], Vector] | None = None
    if not isinstance(given, Identity):
        aid = functools.partial(given.apply, None, state.x)
    elif learned is not None and not (learned.levels is None and learned.factor is None):
        # The check has its own diagonal, which is fresher.
        useful = ~is_among(learned.kind, Kind.NONE, Kind.DIAGONAL)

        def aid(v: Vector) -> Vector:
            return vectors.scale(useful, learned.apply(None, state.x, v))

    return krylov.advance(setup, state, work, solve, most, aid)


def _conclude(
    setup: Setup, state: State, work: Measurement, *, packs: bool
) -> tuple[State, jax.Array]:
    """The vectors are left out, since a compiled function would copy them."""
    state, keeps = check.conclude(setup, state, work)
    if setup.method.learns:
        pace = state.pace
        keeps &= is_among(pace.taken.kind, Kind.NONE, Kind.DIAGONAL)
        state = state.replace(pace=select(keeps, pace.in_need(Kind.DIAGONAL, state.njev), pace))
    state = state.replace(x=(), g=(), aux=())
    return packing.pack(state) if packs else state, keeps


def _scaled(control: Control, aid: Aid | None, roots: Vector) -> Aid:
    aid, weights = aid or Aid(learned=Learned.absent(), pairs=None), control.call(_weights, roots)
    return aid._replace(learned=aid.learned.replace(kind=jnp.int32(Kind.DIAGONAL), weights=weights))


def _weights(roots: Vector) -> Vector:
    return tuple(probing.in_range(root * root) for root in roots)
