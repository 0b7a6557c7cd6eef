"""Newton's step against the tolerances: the distance of each variable, and the decrease in f."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.fusion import one_kernel
from jaxcg._base.status import Status, first_of
from jaxcg._base.vectors import Vector, max_abs, select
from jaxcg._curvature.operator import FLAT_UNITS
from jaxcg._iteration import tolerances
from jaxcg._iteration.progress import FAR, LEVEL
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._stopping.measurement import Measurement, Point, Sizes, Stage
from jaxcg._stopping.questions import CLEAR
from jaxcg._stopping.verdict import STUCK_SLACK

# The promise of docs/stopping.md, as shares of a variable's size. Both were tuned on the units
# benchmark, to be within reach of a run whose condition number is 1e3 in balanced units.
_DOUBLE_TOLERANCE, _SINGLE_TOLERANCE = 1e-5, 3e-4
_NOISY_TOLERANCE = 0.03  # tuned on fits through an adaptive ODE solver
PATIENCE = 2  # tuned on NIST's regressions: checks in a row with no progress, for a stuck run
_UNMOVED = 2  # derived: rounding units; a shorter step may round to none


def tolerance(eps: float) -> float:
    return _DOUBLE_TOLERANCE if vectors.is_double(eps) else max(_SINGLE_TOLERANCE, _UNMOVED * eps)


def allowed_steps(point: Point, sizes: Sizes, *, loose: bool = False) -> Vector:
    """The most that each variable may still have to go: a share of its own size.

    One whose answer is zero has no size. It may instead be small beside the largest variable, if it
    is so in the user's units, in balanced units and in its gradient. A run that is stuck is judged
    more `loose`ly: without the gradient, and not at all if x is within a sum of squares' rounding.
    """
    state, shares = point.state, [tolerance(eps) for eps in point.units()]
    slope = tolerances.threshold(point.setup, state.progress, state.value) * state.scale
    slope = jnp.fmax(slope, max(shares) * sizes.largest * (sizes.largest / sizes.plain))
    floor = FLAT_UNITS * point.setup.method.eps * point.residuals
    floor = jnp.where(sizes.largest <= floor, floor, 0)

    def leaf(share: float, x: Any, g: Any, root: Any) -> jax.Array:
        beside = max(shares) * jnp.minimum(sizes.plain, sizes.largest * root)
        beside = beside + floor * root if loose else jnp.where(abs(g) <= slope, beside, 0)
        return jnp.maximum(share * abs(x), beside).astype(root.dtype)

    return tuple(map(leaf, shares, point.x, point.g, point.roots))


def size_of_f(point: Point) -> jax.Array:
    """Its value, or its fall since the start if that is larger."""
    return jnp.maximum(point.value, point.scaled(point.state.progress.decrease))


def allowed_decrement(point: Point, sizes: Sizes) -> jax.Array:
    """A share of x's size can be far too much where x is large only through its offset."""
    share = tolerance(point.setup.method.eps)
    return jnp.maximum(share * share * size_of_f(point), FLAT_UNITS**2 * sizes.rounding)


def negligible(point: Point) -> jax.Array:
    """A change in f that neither its rounding nor the tolerance would notice. It is not scaled."""
    method, state = point.setup.method, point.state
    share = min(tolerance(method.eps) ** 2, method.noise)
    return share * jnp.minimum(abs(state.value), state.progress.decrease)


def is_steep(point: Point, sizes: Sizes, slope: jax.Array) -> jax.Array:
    """Whether a balanced slope would take a notable share off f, over the size of x.

    An f that the rounding of x explains, as in an exact fit, has nothing to lose.
    """
    notable = abs(slope) * jnp.sqrt(sizes.x_x) > FAR * point.value
    return notable & (point.value > FLAT_UNITS**2 * sizes.rounding)


def _is_adrift(point: Point, work: Measurement) -> jax.Array:
    """Whether x has grown so far that even a flat curvature would have undone the fall in f.

    A slight slope along a flat direction carries x off, until its rounding spoils the others.
    """
    progress, probe, sizes = point.state.progress, work.probe, work.sizes
    flat = FLAT_UNITS * vectors.at_least_single(point.setup.method.eps)
    # Rounding may give that direction a slight curvature, and then it has had no trials.
    bottomless = jnp.where(probe.flat, probe.tilted, CLEAR * flat * probe.inverse_curvature > 1)
    grown = jnp.fmax(1 - progress.start_size / sizes.plain, 0)
    return bottomless & (flat * grown * grown * sizes.x_x > CLEAR * size_of_f(point))


def goals(point: Point, work: Measurement) -> tuple[jax.Array, jax.Array]:
    """In balanced units: an error too small to matter, and a step that is surely too long."""
    pairs = zip(allowed_steps(point, work.sizes), point.movable, strict=True)
    least = 1 / max_abs(jnp.where(root > 0, root / allowed, 0) for allowed, root in pairs)
    by_decrement = jnp.sqrt(work.probe.inverse_curvature * allowed_decrement(point, work.sizes))
    most = work.sizes.x_x + float(vectors.size(point.x)) * work.sizes.largest**2
    return jnp.minimum(least, by_decrement) / 2, tolerance(point.setup.method.eps) * jnp.sqrt(most)


def reachable(point: Point, step: Vector) -> tuple[Vector, Vector]:
    """The part of a step that the domain allows, and the variables that it stops short."""
    domain, x = point.setup.domain.flat, point.x
    # A variable at an L1 penalty's zero may leave it only on the side where f falls.
    allowed = vectors.scale(-1, domain.feasible(x, point.state.g, vectors.scale(-1, step)))
    allowed = tuple(jnp.where(g == 0, s, a) for g, s, a in zip(point.g, step, allowed, strict=True))
    end = domain.retract(x, 1, allowed)
    stops = tuple(b != a + s for a, b, s in zip(x, end, step, strict=True))
    return vectors.subtract(end, x), stops


def assess(setup: Setup, state: State, work: Measurement) -> Measurement:
    """Measure Newton's step, compare it with the last check's, and choose any trials."""
    point = Point.of(setup, state, work.roots).after(work.products)

    def movable(x: jax.Array, step: jax.Array) -> jax.Array:
        """A variable that cannot move would still drown the others' slopes in the line search."""
        least = _UNMOVED * float(jnp.finfo(x.dtype).eps) * abs(x)
        return jnp.where((abs(step) > least) & jnp.isfinite(step), step, 0)

    step = tuple(map(movable, state.x, work.vector))
    reach = reachable(point, step)[0] if setup.domain.flat.stops else step

    def in_tolerances(*, loose: bool) -> Vector:
        pairs = zip(reach, allowed_steps(point, work.sizes, loose=loose), strict=True)
        return tuple(jnp.where(s == 0, 0, abs(s) / allowed) for s, allowed in pairs)

    strict, loose = in_tolerances(loose=False), in_tolerances(loose=True)
    excused = (
        jnp.where((own > STUCK_SLACK) & (beside <= STUCK_SLACK), g, 0)
        for own, beside, g in zip(strict, loose, point.g, strict=True)
    )
    largest = vectors.maxima(excused, strict, loose)
    slope = vectors.sums(along(point.g, step))[0]
    return _assessed(point, work._replace(vector=step), slope, *largest)


@one_kernel
def _assessed(
    point: Point, work: Measurement, slope: Any, gradient: Any, distance: Any, loose_distance: Any
) -> Measurement:
    """Given the slope along Newton's step, and its length in units of the two tolerances.

    `gradient` is the largest among the variables that only the loose one would excuse.
    """
    method, decrement = point.setup.method, jnp.maximum(-slope / 2, 0)
    allowed, share = allowed_decrement(point, work.sizes), tolerance(method.eps)
    work, stalled = _compared(point, work, decrement, loose_distance, gradient / point.state.scale)

    # A run that takes no Newton steps has shown by its stall that its own bring nothing.
    old = work.termination
    stuck = stalled & (old.fruitless >= (PATIENCE if method.takes_newton else 1))
    # Where the curvature is not finite, or half precision hides it, the gradient must pass.
    unmeasured = ~work.finite | (vectors.is_half(method.eps) & work.probe.flat)
    # f has levelled off if its gradient passes, or if it has all but stopped changing.
    level = old.passed | (decrement <= LEVEL * point.value)
    stage = first_of(
        (
            ((distance <= 1) & (decrement <= allowed) & ~work.evidence.steep)
            | (not method.confirms),
            Stage.DONE,
        ),
        (stuck, Stage.NOISE),
        (level & (loose_distance * share > FAR), Stage.BEYOND),
        otherwise=Stage.DONE,
    )
    slack = STUCK_SLACK if vectors.is_half(method.eps) else 1  # its tolerance is wide already
    return work._replace(
        stage=stage, probe=work.probe._replace(distance=loose_distance * share)
    ).with_evidence(
        proposed=method.confirms & (old.passed | (stalled & ~unmeasured)),
        distance=distance,
        decrement=jnp.where(decrement > 0, decrement / allowed, 0),
        stuck=stuck,
        loose_distance=slack * loose_distance,
        noisy_distance=loose_distance * share / _NOISY_TOLERANCE,
        flat=work.probe.flat,
        adrift=_is_adrift(point, work),
    )


def along(g: Vector, moved: Vector) -> Vector:
    """The terms of their inner product. A slope may be infinite on a bound, where nothing moves."""
    return vectors.products(vectors.zero_where(tuple(leaf == 0 for leaf in moved), g), moved)


def _compared(
    point: Point, work: Measurement, decrement: jax.Array, distance: jax.Array, gradient: jax.Array
) -> tuple[Measurement, jax.Array]:
    """Record whether the run has made progress since the last check, and say if it has stalled.

    Progress is a lower f or a smaller decrement. Once next to nothing is left to gain, only a
    shorter distance counts. Neither shows a small variable that nears its answer by a steady
    factor, as under a logarithm, but its `gradient` does. That may rise and fall for ever, so a
    check at which it has shrunk merely does not count. A run that makes no progress by Newton's
    step has stalled. If x has not even moved, a further try would be the same, so it counts too.
    """
    state, method, old = point.state, point.setup.method, work.termination
    root = jnp.sqrt(decrement) * jax.lax.rsqrt(state.scale)
    slight = negligible(point) * method.confirms
    doubt = jnp.maximum(method.noise * abs(state.value), 2 * old.noise)
    gainless = root * root < slight
    closer = jnp.where(gainless, distance < work.probe.nearest / 2, root < old.root_decrement / 2)
    gradient = jnp.where(gradient > 0, gradient, jnp.inf)
    nearing = gradient < (1 - FAR) * work.probe.gradient
    paid = closer | (state.value < old.value - jnp.maximum(doubt, slight))
    root, nearest = select(paid, (root, distance), (old.root_decrement, work.probe.nearest))
    tries = jnp.where(state.nit == work.probe.tried_at, PATIENCE, ~nearing)
    termination = old._replace(
        value=jnp.minimum(state.value, old.value),
        root_decrement=root,
        fruitless=jnp.where(paid, 0, old.fruitless + tries),
    )
    probe = work.probe._replace(nearest=nearest, gradient=gradient)
    idle = ~(paid | nearing) & method.confirms & method.takes_newton
    stalled = idle | (old.ending != Status.RUNNING)
    return work._replace(termination=termination, probe=probe), stalled
