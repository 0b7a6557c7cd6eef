"""The two linear solves of a check, which share one loop and so one Hessian product.

The probe minimises v'Hv from a random v. Linear CG removes only the parts of v that have positive
curvature, so if v vanishes there is no flat or falling direction, and the solve gives a bound on
the inverse of the least curvature. If v does not vanish, what is left of it is flat.

The second solve is for Newton's step. That bound turns its residual into a bound on its error, and
keeps it from following the gradient's noise along a flat direction.

A solve is `start`, `advance` for as long as it is `going`, and `finish`. All its vectors are
balanced, and Newton's right side is divided by its largest entry.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import flow, vectors
from jaxcg._base.checks import NEVER
from jaxcg._base.fusion import one_kernel
from jaxcg._base.status import first_of
from jaxcg._base.vectors import Vector, dot, max_abs, select, times
from jaxcg._curvature.linear_cg import LinearCG
from jaxcg._curvature.operator import FLAT_UNITS, PRICE
from jaxcg._iteration.progress import FAR
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._stopping import distance
from jaxcg._stopping.measurement import (
    SOLVES,
    Measurement,
    Point,
    Restart,
    Stage,
    is_proposed,
    masked,
)

# Derived: the probe's part along any one direction is a standard normal number, so this is about
# the chance that a lone flat or falling direction is missed.
_VANISHED = 1e-3
# Tuned on the stop's own families.
_SOFTER = 4  # times the probe's bound, at which Newton's solve has seen all that the probe did
_CLEANING = 4  # products, which remove the stiff parts of a vector
_LEAST_PRODUCTS = 200  # a solve may take these, or as many products as the run has had gradients


class Solve(NamedTuple):
    cg: LinearCG
    going: Any
    over: Any  # it has converged, or met a direction that is not positive
    holds: Any  # the next step is a unit one along `cg.d`, from zero to where the solve starts
    bent: Any  # the last direction was not positive, to rounding
    curvature: Any  # along it
    first_norm: Any  # of the probe's v
    norm: Any
    least_residual: Any  # relative to that
    inverse_curvature: Any  # the probe's
    weight: Any  # of the run's preconditioner
    goal: Any  # an error that is small enough, whatever the step
    long: Any  # a step of this norm is surely too long
    products: Any
    limit: Any


@one_kernel
def start(setup: Setup, vector: Vector, state: State, work: Measurement) -> Solve:
    """`vector` is the record's. It comes apart, so that the solve can take over its memory."""
    point = Point.of(setup, state, work.roots).after(work.products)
    hessian, probing, fresh = point.hessian, work.is_in(Stage.PROBE), work.restart.count == 0
    unit, zero = work.sizes.force, jnp.zeros_like(state.scale)
    b = vectors.scale(jnp.where(probing | (unit == 0), 0, -1 / unit), point.forces())
    # Each check has its own vector, so that it finds a new mixture of the flat directions.
    random = hessian.tangential(hessian.signs(-1 - work.probe.checks))
    d = select(fresh, times(tuple(map(jnp.sign, point.movable)), random), vector)
    goal, long = distance.goals(point, work)
    affordable = point.evaluations_left(work.products, work.trials) // PRICE
    limit = work.products + jnp.minimum(_allowance(setup, state)[0], affordable)
    limit, idle = jnp.where(fresh, limit, work.restart.limit), ~probing & (unit == 0)
    return Solve(
        cg=LinearCG.start(b)._replace(d=d, inverse_curvature=work.restart.inverse_curvature),
        going=work.is_in(*SOLVES) & ~idle & (work.products < limit),
        over=idle,
        holds=probing | ~fresh,
        bent=jnp.bool_(False),
        curvature=zero,
        first_norm=zero,
        norm=zero,
        least_residual=zero + jnp.inf,
        inverse_curvature=work.probe.inverse_curvature + 0,
        weight=work.probe.weight + 0,
        goal=goal / unit,
        long=long / unit,
        products=work.products + 0,
        limit=limit,
    )


def advance(
    setup: Setup, state: State, work: Measurement, solve: Solve, most: Any, aid: Any
) -> Solve:
    """By at most so many products. `aid` applies the run's preconditioner, if it has one."""
    point, last = Point.of(setup, state, work.roots), solve.products + most

    def body_fun(solve: Solve) -> Solve:
        return _iterate(point.after(solve.products) if work.stopped else point, work, solve, aid)

    return flow.while_loop(lambda solve: solve.going & (solve.products < last), body_fun, solve)


def finish(setup: Setup, state: State, work: Measurement, solve: Solve) -> Measurement:
    """Hand on what the solve has found, or have it start again from its iterate."""
    point, cg = Point.of(setup, state, work.roots).after(solve.products), solve.cg
    d_d, v_v, v_r = vectors.dots((cg.d, cg.d), (cg.v, cg.v), (cg.v, cg.residual))
    v, stopped, changed = _reviewed(point, work, solve) if work.stopped else (cg.v, (), np.False_)
    unit = jnp.where(work.is_in(Stage.PROBE), 1, work.sizes.force)
    work, takes_d, again, finite = _after_solve(point, work, solve, d_d, v_v, v_r, changed)
    scales = tuple(jnp.where(again, 1, unit * root) * finite for root in point.movable)
    return work._replace(
        vector=vectors.cast_like(masked(scales, select(takes_d, cg.d, v)), v),
        stopped=tuple(flag & again for flag in stopped),
    )


@one_kernel
def _after_solve(
    point: Point, work: Measurement, solve: Solve, d_d: Any, v_v: Any, v_r: Any, changed: Any
) -> tuple[Measurement, jax.Array, jax.Array, jax.Array]:
    """The record's scalars, and three flags for its vector.

    They say whether that is the last direction in place of the iterate, whether the solve starts
    again from it, and whether it is finite. `changed` says that other variables are now stopped.
    """
    setup, state, cg, probing = point.setup, point.state, solve.cg, work.is_in(Stage.PROBE)
    cleaned, finite = work.restart.cleans, jnp.isfinite(solve.norm + solve.curvature)
    remains = probing & (solve.over | cleaned) & (solve.norm > _VANISHED)
    takes_d = remains & solve.bent & ~cleaned
    curvature, size = select(takes_d, (solve.curvature, d_d), (-v_r, v_v))
    downward = remains & (curvature < -FLAT_UNITS * point.hessian.precision * size)
    # Rounding errors are relative to the vector from which the probe set out, so it sets out again.
    shrunk = remains & ~solve.bent & ~cleaned & (solve.norm < solve.first_norm / 2)
    # The first direction to curve down barely does so, until a few steps remove its stiff parts.
    cleans = downward & ~cleaned & ~shrunk
    unfinished = ~(solve.over | cleaned) | (cleans & (solve.products + _CLEANING > solve.limit))
    again = (cleans | shrunk) & ~unfinished
    flat = remains & ~again & ~unfinished
    again, unfinished = again | changed, unfinished & ~changed

    tried = flat & is_proposed(state) & setup.method.confirms
    trusted = jnp.where(probing, ~unfinished & (tried | ~remains), work.probe.trusted)
    # Far from the answer no probe is made, so the bound grows with what the solves meet.
    grown = cg.inverse_curvature * (~probing & ~trusted & ~again)
    work = work._replace(
        stage=first_of(
            (again, work.stage),
            (setup.method.dense & (unfinished | ~finite), Stage.DENSE),
            (tried, Stage.SIDES),
            (probing, Stage.NEWTON),
            otherwise=Stage.ASSESS,
        ),
        restart=Restart(
            count=jnp.where(again, work.restart.count + 1, 0),
            inverse_curvature=jnp.where(again & probing, cg.inverse_curvature, 0),
            limit=jnp.where(cleans, solve.products + _CLEANING, solve.limit),
            cleans=cleans & again,
        ),
        curvature=jnp.where(downward, curvature, 0),
        impurity=jnp.where(cleaned, work.impurity, solve.inverse_curvature * solve.least_residual),
        finite=work.finite & finite,
        products=solve.products,
        probe=work.probe._replace(
            inverse_curvature=jnp.fmax(jnp.fmax(solve.inverse_curvature, grown), 1),
            weight=solve.weight,
            trusted=trusted,
            flat=jnp.where(probing, flat, work.probe.flat),
        ),
    ).with_evidence(
        finished=(trusted | work.evidence.steep) & ~unfinished,
        exhausted=work.evidence.exhausted | (unfinished & _allowance(setup, state)[1]),
    )
    return work, takes_d, again, finite


def _allowance(setup: Setup, state: State) -> tuple[jax.Array, jax.Array]:
    """The products for one solve, and whether that is the most that any check will get."""
    if setup.method.dense:  # beyond this the whole Hessian is cheaper
        return jnp.int32(min(vectors.size(state.x), NEVER) // 2), jnp.bool_(False)
    most = jnp.maximum(setup.limits.nit, _LEAST_PRODUCTS)
    return jnp.clip(state.njev, _LEAST_PRODUCTS, most), state.njev >= most


def _iterate(point: Point, work: Measurement, solve: Solve, aid: Any) -> Solve:
    hessian, probing, holds = point.hessian, work.is_in(Stage.PROBE), solve.holds
    z, stretch, weight = _preconditioned(point, work, solve, aid)
    cg = solve.cg.turn(z, hold=holds)
    product = hessian.product(times(point.movable, cg.d), point.roots)
    product = hessian.tangential(
        masked(point.after(cg.r_z).movable if work.stopped else point.roots, product)
    )

    solve = solve._replace(cg=cg, weight=weight)
    solve, length = _step_length(
        hessian.precision, work, solve, *vectors.dots((cg.d, product), (cg.d, cg.d))
    )
    cg = cg.advance(product, length)
    # Rounding leaves a part normal to a manifold, which no later step would remove (Gould, Hribar
    # and Nocedal 2001).
    cg = cg._replace(residual=hessian.tangential(cg.residual))
    r = _unstopped(work, cg.residual)
    v_v, r_r = vectors.dots((cg.v, cg.v), (r, r))
    new = _after_step(hessian.precision, work, solve._replace(cg=cg), v_v, r_r, stretch)
    if not work.stopped:
        return new
    # The reviews come early and often, so that variables stop in about the order of arrival.
    due = ~probing & ((solve.products - work.products) % (_CLEANING + work.restart.count) == 0)
    stops = max_abs(1.0 * flag for flag in _stops(point.after(r_r), work, cg.v)[1]) > 0
    return new._replace(going=new.going & ~(due & ~holds & stops))


@one_kernel
def _step_length(
    precision: float, work: Measurement, solve: Solve, curvature: Any, d_d: Any
) -> tuple[Solve, jax.Array]:
    """To the minimum along d, unless d is not positive or is softer than the probe allows."""
    cg, probing, holds = solve.cg, work.is_in(Stage.PROBE), solve.holds
    bent = ~holds & ~(curvature > FLAT_UNITS * precision * d_d)
    exact = cg.r_z / curvature
    spare = (_SOFTER * solve.inverse_curvature - cg.inverse_curvature) / cg.d_at_zero
    cut = bent | (~probing & ~holds & ~(exact < spare))
    length = jnp.where(cut, jnp.where(probing, 0, spare), jnp.where(holds, 1, exact))
    return solve._replace(over=cut, bent=bent, curvature=curvature), length


@one_kernel
def _after_step(
    precision: float, work: Measurement, solve: Solve, v_v: Any, r_r: Any, stretch: Any
) -> Solve:
    """Whether the solve goes on, now that its iterate and residual have these squared norms."""
    probing, rounding = work.is_in(Stage.PROBE), FLAT_UNITS * precision
    norm, residual = jnp.sqrt(v_v), jnp.sqrt(r_r)
    first_norm = jnp.where(solve.holds, norm, solve.first_norm)
    probed = (norm <= _VANISHED) | (residual <= rounding * first_norm)
    error = solve.inverse_curvature * stretch * residual
    # A step that is too long anyway needs only a few digits.
    solved = (error <= solve.goal) | ((error <= FAR * norm) & (norm > solve.long))
    over = jnp.where(probing, probed, solved | (residual <= rounding * norm))
    over |= solve.over | ~jnp.isfinite(residual)
    # Past its least residual the probe chases rounding errors, which say nothing of the curvature.
    better = (residual < solve.least_residual * norm) | (norm <= _VANISHED)
    better &= probing & ~work.restart.cleans
    return solve._replace(
        going=~over & (solve.products + 1 < solve.limit),
        over=over,
        holds=jnp.bool_(False),
        first_norm=first_norm,
        norm=norm,
        least_residual=jnp.where(better, residual / norm, solve.least_residual),
        inverse_curvature=jnp.where(better, solve.cg.inverse_curvature, solve.inverse_curvature),
        products=solve.products + 1,
    )


def _preconditioned(
    point: Point, work: Measurement, solve: Solve, aid: Any
) -> tuple[Vector, Any, jax.Array]:
    """The residual times the sum of the identity and the run's own preconditioner.

    The identity keeps a variable from being overlooked by a preconditioner that has gone stale.
    The run's is weighted so that it inverts the Hessian on the probe's first vector. This also
    returns the factor by which the residual is lengthened, and that weight.
    """
    r = _unstopped(work, solve.cg.residual)
    if aid is None:
        return r, 1, solve.weight
    z = point.hessian.tangential(point.balanced(aid(point.balanced(r))))
    z = _unstopped(work, masked(tuple(map(jnp.sign, point.movable)), z))
    fitted = abs(solve.curvature) / dot(r, z)
    first = work.is_in(Stage.PROBE) & (solve.cg.inverse_curvature == 0) & jnp.isfinite(fitted)
    z = vectors.move(r, weight := jnp.where(first, fitted, solve.weight), z)
    z_z, r_r = vectors.dots((z, z), (r, r))
    return z, jnp.sqrt(z_z / r_r), weight


def _unstopped(work: Measurement, v: Vector) -> Vector:
    return vectors.zero_where(work.stopped, v) if work.stopped else v


def _stops(point: Point, work: Measurement, v: Vector) -> tuple[Vector, Vector, Vector]:
    """The part of v that the domain allows, the variables that it newly stops, and all of them."""
    scales = vectors.scale(work.sizes.force, point.movable)
    reach, stops = distance.reachable(point, times(scales, v))
    new = tuple(stop & ~old for stop, old in zip(stops, work.stopped, strict=True))
    return tuple(map(jnp.divide, reach, scales)), new, stops


def _reviewed(point: Point, work: Measurement, solve: Solve) -> tuple[Vector, Vector, jax.Array]:
    """Hold each variable where a bound or an L1 penalty stops its step.

    This is a primal-dual active set method (Hintermüller, Ito and Kunisch 2002). Without it, a step
    that is cut short in one variable would climb the wall of a narrow valley. A variable is let go
    only once the others are solved for, since until then its residual means little. This returns
    the step, the variables that are held, and whether those have changed.
    """
    cg, old = solve.cg, work.stopped
    due = work.is_in(Stage.NEWTON) & (solve.products < solve.limit)
    pushed = tuple(v + flag * r for v, flag, r in zip(cg.v, old, cg.residual, strict=True))
    reach, new, stops = _stops(point, work, pushed)
    settled = solve.over & (max_abs(1.0 * flag for flag in new) == 0)
    stopped = select(settled, stops, tuple(map(jnp.logical_or, old, new)))
    changed = max_abs(1.0 * (a != b) for a, b in zip(old, stopped, strict=True)) > 0
    v = select(due, tuple(map(jnp.where, new, reach, cg.v)), cg.v)
    return v, stopped, due & (changed | ~solve.over)
