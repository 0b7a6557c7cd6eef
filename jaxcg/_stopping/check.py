"""The two ends of a check: how it sets out, and what the run does about its verdict."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.checks import NEVER
from jaxcg._base.fusion import one_kernel
from jaxcg._base.status import Diagnosis, Status, first_of, is_among
from jaxcg._base.vectors import max_abs, select
from jaxcg._curvature import equilibration, probing
from jaxcg._curvature.operator import PRICE
from jaxcg._iteration import history, tolerances
from jaxcg._iteration.progress import FAR
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Estimate, Phase, State
from jaxcg._precondition.learned.candidates import DIAGONAL
from jaxcg._stopping import distance
from jaxcg._stopping.measurement import (
    Measurement,
    Point,
    Restart,
    Stage,
    first_stage,
    is_proposed,
    is_solved_by_cg,
)
from jaxcg._stopping.verdict import Evidence, Verdict, decide

_TIGHTER = 1e-3  # tuned on the units benchmark: the share of the gradient for the next proposal
_STEEPEST = 700  # derived: an exponential that falls by a higher power has underflowed
# Tuned on CUTEst and on lasso problems: the run's own steps before the next check are so many, and
# one more for so many products of the last.
_ROUTINE, _PRODUCTS_PER_STEP = 20, 4


def begin(setup: Setup, state: State) -> Measurement:
    """Balance the Hessian, and choose the first stage."""
    method, old = setup.method, state.progress.termination
    zero, no, none = jnp.zeros_like(state.scale), jnp.bool_(False), jnp.int32(0)
    point = Point.of(setup, state, tuple(leaf + 1 for leaf in probing.real_zeros(state.x)))
    uneven, finite, products = no, ~no, none
    if is_solved_by_cg(setup, vectors.size(state.x)) or not point.hessian.is_exact:
        most = jnp.minimum(point.evaluations_left() // PRICE, equilibration.MOST_PRODUCTS)
        scales = equilibration.equilibrate(point.hessian, most=most)
        (roots, uneven), products = scales.roots(), scales.spent
        roots = vectors.zero_where(tuple(~jnp.isfinite(row) for row in scales.rows), roots)
        point = Point.of(setup, state, roots).after(products)
        finite = max_abs(point.hessian.unheld(tuple(1.0 * (r == 0) for r in point.roots))) == 0

    # The last probe stands if f has fallen by no more than that check foresaw.
    foreseen = 4 * old.root_decrement**2 + method.noise * abs(state.value) + old.noise
    stands = (old.probe.distance <= FAR) & (old.value - state.value <= foreseen)
    probe, sizes = old.probe._replace(trusted=old.probe.trusted & stands), point.sizes()
    shrunk = sizes.plain <= distance.tolerance(method.eps) ** 0.5 * state.progress.start_size
    shrunk &= (sizes.plain > 0) & (method.confirms and not setup.domain.is_curved)
    power = -vectors.dot(point.g, point.x) / point.value  # of the size of x, by which f falls
    grows = old.passed & (power > 0.5) & (power < _STEEPEST) & method.confirms
    evidence = Evidence(finished=False, distance=jnp.inf, receding=old.receding)
    vector = vectors.zeros_like(point.x)
    return Measurement(
        stage=first_of(
            # Under vmap, the lanes that propose no stop pass through here too.
            (~state.is_in(Phase.CHECK) | (state.status != Status.RUNNING), Stage.DONE),
            (shrunk, Stage.ORIGIN),
            (grows, Stage.OUTWARD),
            otherwise=first_stage(setup, state, probe),
        ),
        roots=point.roots,
        uneven=uneven,
        finite=finite,
        sizes=sizes,
        vector=vector,
        restart=Restart(count=none, inverse_curvature=zero, limit=none, cleans=no),
        stopped=tuple(root < 0 for root in point.roots) if setup.domain.flat.stops else (),
        curvature=zero,
        impurity=zero,
        length=zero + 1,
        gradient=zero,
        measured=no,
        alone=no,
        step=vector if method.dense else (),
        flat_part=vector if method.dense else (),
        factor=state.preconditioner.factor if method.inverts_hessian else None,
        products=products,
        trials=none,
        probe=probe,
        termination=old._replace(probe=None),
        evidence=Evidence(*(_strong(entry, zero) for entry in evidence)),
    )


def conclude(setup: Setup, state: State, work: Measurement) -> tuple[State, jax.Array]:
    """The state with which the run ends or goes on, and whether it is to keep the scaling."""
    point, order, d = Point.of(setup, state, work.roots), setup.method.norm, work.vector
    norm, longest = vectors.maxima(point.g, d)
    norm = norm if order == math.inf else vectors.norm(point.g, order)
    state, renews, keeps = _concluded(point, work, norm, longest, vectors.dot(d, d))
    if setup.method.inverts_hessian:
        memory = state.preconditioner
        renewed = memory._replace(factor=work.factor, pairs=memory.pairs.forget(jnp.bool_(True)))
        state = state.replace(preconditioner=select(renews, renewed, memory))
    entries = {"nfev": (True, state.nfev), "njev": (True, state.njev)}
    record = state.history and history.record(state.history, state.nit, **entries)
    return state.replace(history=record), keeps


@one_kernel
def _concluded(
    point: Point, work: Measurement, norm: Any, longest: Any, d_d: Any
) -> tuple[State, jax.Array, Any]:
    """Act on the verdict, given the gradient's norm and two norms of the check's step.

    It also says whether the run takes up the Hessian's inverse, and whether its scaling.
    """
    setup, state, method, evidence = point.setup, point.state, point.setup.method, work.evidence
    left = point.evaluations_left(work.products, work.trials)
    broke = ~evidence.finished & (left < PRICE * (vectors.size(state.x) if method.dense else 1))
    verdict, old = decide(evidence), work.termination
    cause = first_of((old.ending == Status.RUNNING, Status.PRECISION_LIMIT), otherwise=old.ending)
    success = is_among(verdict, Verdict.CONVERGED, Verdict.NOISE_LIMITED)
    status = first_of(
        (success, Status.CONVERGED),
        (verdict == Verdict.NO_MINIMUM, Status.NO_MINIMUM),
        (verdict == Verdict.STUCK, cause),
        (broke, Status.MAX_EVALUATIONS),
        (verdict == Verdict.UNFINISHED, Status.MAX_ITERATIONS),
    )
    leaves, refused = (verdict == v for v in (Verdict.LEAVE, Verdict.REFUSED))
    steps = refused & method.takes_newton
    keeps = method.learns and steps & work.uneven & (
        state.progress.rate.adoption.kind <= DIAGONAL.kind
    )

    state = state.replace(
        nfev=state.nfev + method.reads_values * work.products + work.trials,
        njev=state.njev + PRICE * work.products + work.trials,
    )
    norm /= state.scale
    lower = work.gradient / state.scale
    # Near the end each Newton step is checked, and the proposal stands meanwhile. Before that, the
    # run's own steps get a turn.
    polishing = steps & method.confirms & (work.probe.distance <= FAR) & ~evidence.steep
    polishing &= evidence.proposed | (evidence.distance <= 1)
    wait = _ROUTINE + jnp.where(leaves, state.njev, work.products // _PRODUCTS_PER_STEP)
    wait = jnp.where(polishing, 1, wait + PRICE * method.inverts_hessian * vectors.size(state.x))
    due = method.takes_newton & (leaves | refused)
    ending = first_of((evidence.proposed & (polishing | ~(leaves | refused)), cause))
    tightened = jnp.where(refused & old.passed, _TIGHTER * norm, old.tightened)
    termination = old._replace(
        ending=ending,
        tightened=jnp.where(success | leaves, jnp.inf, tightened),
        due_at=jnp.where(due, state.nit + jnp.minimum(wait, NEVER - state.nit), NEVER),
        inverted=old.inverted | (steps & work.measured & method.inverts_hessian),
        diagnosis=first_of(
            (verdict == Verdict.NOISE_LIMITED, Diagnosis.NOISE),
            (~evidence.finished & evidence.proposed, Diagnosis.UNFINISHED),
            (
                work.uneven & ~success & (not (method.learns or method.inverts_hessian)),
                Diagnosis.SCALE,
            ),
            otherwise=Diagnosis.NOTHING,
        ),
        probe=work.probe._replace(
            checks=work.probe.checks + 1,
            tried_at=jnp.where(steps, state.nit, -1),
            trusted=work.probe.trusted & ~leaves,
            inverse_curvature=jnp.where(leaves, 0, work.probe.inverse_curvature),
            distance=jnp.where(verdict == Verdict.CHECK_AGAIN, 0, work.probe.distance),
        ),
    )
    # Once a search along the gradient has failed, one along Newton's step is the last hope.
    hopeful = state.progress.with_new_hope()._replace(hopeless=state.progress.hopeless & ~leaves)
    progress = select(
        leaves | (steps & (is_proposed(state) | (old.fruitless < distance.PATIENCE))),
        hopeful,
        state.progress,
    )
    # The start may have been a saddle, with no gradient to be relative to.
    start_norm = jnp.where(leaves, jnp.maximum(progress.start_norm, lower), progress.start_norm)
    progress = progress._replace(termination=termination, start_norm=start_norm)
    # A success reports the gradient that was found to be small enough.
    wider = success & (norm > tolerances.threshold(setup, progress, state.value))
    progress = progress._replace(loosened=jnp.where(wider, norm, 0))

    phase = first_of(
        (status != Status.RUNNING, Phase.ADOPT),
        (leaves, Phase.SETTLE),
        (steps, Phase.NEWTON),
        (refused, Phase.ADOPT),
        otherwise=Phase.CHECK,
    )
    state = state.replace(progress=progress, status=status, phase=phase)
    return _aimed(state, work, steps, longest, d_d), steps & work.measured, keeps


def _aimed(state: State, work: Measurement, steps: Any, longest: Any, d_d: Any) -> State:
    """For the step `work.vector` as its direction. A pass at x starts the search along it."""
    rate = state.progress.rate
    # The first trial moves no variable by more than the size of x, unless trials have gone further.
    size = jnp.maximum(work.sizes.plain, state.progress.x_size)
    first = jnp.fmin(jnp.where(size > 0, size, 1) / longest, 1)
    first = jnp.where(work.length > 1, work.length, first)
    line = state.line._replace(guess=first, reach=first, length=jnp.sqrt(d_d))
    return state.replace(
        direction=state.direction._replace(d_d=d_d),
        line=select(steps, line, state.line),
        search=state.search._replace(step=jnp.ones_like(first)),
        progress=state.progress._replace(rate=rate and rate.after_check(state.njev)),
        estimate=state.estimate and Estimate.initial(first.dtype),
    )


def _strong(entry: Any, like: jax.Array) -> jax.Array:
    """With a type of its own, as a loop's carry needs."""
    return jnp.asarray(entry, like.dtype if isinstance(entry, float) else jnp.result_type(entry))
