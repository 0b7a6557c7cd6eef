"""Trials of f along a line, for what the Hessian at x cannot tell.

One loop serves every question in `questions.py`, so that f is compiled once for them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import flow, vectors, xla
from jaxcg._base.fusion import one_kernel
from jaxcg._base.status import first_of
from jaxcg._base.vectors import Vector, max_abs, select
from jaxcg._curvature import dense
from jaxcg._curvature.operator import FLAT_UNITS, bending
from jaxcg._iteration.progress import FAR, LEVEL
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._iteration.trial import shorten
from jaxcg._stopping import distance, questions
from jaxcg._stopping.distance import along
from jaxcg._stopping.measurement import TRIALS, Measurement, Point, Stage, first_stage
from jaxcg._stopping.questions import CLEAR, FOR_NOISE, MOST, Answer, Floors, Trials
from jaxcg._stopping.verdict import NOISES, RECEDED, STUCK_SLACK

_FIRST_SHARE = 0.25  # tuned on the stop's own families: of x's size, for the first trial to a side
# Tuned on polynomial fits and on regressions with redundant groups. Flat directions lie below a
# gap: the whole Hessian's next curvature is so many times theirs, and so many times its resolution.
_GAP, _GAP_IN_RESOLUTIONS = CLEAR**3, 4


class _Line(NamedTuple):
    """A line on which trials are made."""

    longest: jax.Array  # its direction's largest entry
    d_d: jax.Array  # and squared norm, in balanced units
    side: jax.Array  # a downhill step, for the first trial to a side
    size: jax.Array  # the step that is as long as x is large
    most: jax.Array  # the trials that can be afforded
    floors: Floors


class _Outcome(NamedTuple):
    """Which vector the trials leave."""

    moves: jax.Array  # it is a multiple of their direction,
    step: jax.Array  # by this step,
    reflects: jax.Array  # and a variable that a bound stops goes the other way
    denied: jax.Array  # or Newton's step, less a flat part whose slope f does not bear out


def run(setup: Setup, state: State, work: Measurement) -> Measurement:
    """Make the trials that the stage calls for, and record what they show."""
    point = Point.of(setup, state, work.roots).after(work.trials)
    radial, sides = work.is_in(Stage.ORIGIN, Stage.OUTWARD), work.is_in(Stage.SIDES)
    unsettled = _unsettled(point, work)
    d = select(radial, point.x, select(work.is_in(Stage.BEYOND), unsettled, work.vector))
    balanced = point.balanced(d)
    d_d, slope = vectors.sums(vectors.products(balanced, balanced), along(point.g, d))
    line = _line(point, work, *vectors.maxima(d, balanced), d_d=d_d, slope=slope)
    trials, answer, gradient = _tried(point, work, d, line)
    new, outcome = _concluded(point, work, line, trials, answer)

    step = vectors.subtract(work.step, vectors.scale(outcome.denied, work.flat_part))
    # A leap is `length` times this vector, and so it takes the other variables by Newton's step.
    pairs = zip(unsettled, work.vector, vectors.scale(1 / new.length, work.vector), strict=True)
    leap = tuple(jnp.where(far != 0, whole, share) for far, whole, share in pairs)
    kept = select(sides, step or work.vector, leap)
    names = sides | new.evidence.flat_step
    named = select(names, _touched(point, work, d), work.probe.undetermined)
    return new._replace(
        vector=select(outcome.moves, _inward(point, outcome.step, d, outcome.reflects), kept),
        gradient=gradient,
        probe=new.probe._replace(undetermined=named),
    )


@one_kernel
def _line(
    point: Point, work: Measurement, longest: Any, longest_balanced: Any, *, d_d: Any, slope: Any
) -> _Line:
    """The first trial to a side moves x by a share of its size.

    It goes further if a fall would not show, and along a flat direction it may follow the size in
    balanced units, where a slight curvature shows best.
    """
    method, sizes = point.setup.method, work.sizes
    # The terms that cancel in the gradient are as large as x, or as the residuals in f.
    terms = jnp.maximum(sizes.largest, point.residuals)
    floors = Floors(
        noise=method.noise * point.value,
        value=point.value,
        unspent=sizes.g_g + sizes.rounding,
        slope_noise=FLAT_UNITS * method.eps * terms * jnp.sqrt(d_d),
        downward=work.curvature < 0,
    )
    plain = jnp.maximum(sizes.plain, point.state.progress.x_size) / longest
    balanced = terms / longest_balanced
    plain, balanced = (jnp.where(length > 0, length, jnp.nan) for length in (plain, balanced))
    size = jnp.fmin(plain, balanced)
    size = jnp.where(size > 0, size, 1 / longest)
    shows = CLEAR * jnp.sqrt(floors.unspent / -work.curvature)
    flat = _FIRST_SHARE * jnp.fmin(balanced, CLEAR**3 * plain) * work.is_in(Stage.SIDES)
    step = jnp.fmax(_FIRST_SHARE * size, jnp.where(floors.downward, shows, flat))
    most = jnp.minimum(point.evaluations_left(work.products, work.trials), MOST)
    return _Line(longest, d_d, jnp.where(slope > 0, -step, step), size, most, floors)


def _tried(
    point: Point, work: Measurement, d: Vector, line: _Line
) -> tuple[Trials, Answer, jax.Array]:
    """Make trials until the question is answered. This also gives the last one's gradient norm."""
    setup, state, side = point.setup, point.state, line.side
    which, sides = work.stage - TRIALS[0].value, work.is_in(Stage.SIDES)
    steps = jnp.where(sides, side, 1) * jnp.asarray(questions.STEPS, side.dtype)[which]
    far, longest = (
        work.is_in(Stage.NOISE) & (jnp.arange(MOST) == FOR_NOISE),
        shorten(setup, jnp.inf, d),
    )
    steps = xla.apart(jnp.where(far, abs(side), steps).clip(-longest, longest))
    # A fixed step reads no values, so the state holds none.
    value = state.value if setup.method.reads_values else setup.value(state.x)

    def body_fun(carry: tuple[Trials, Answer, jax.Array]) -> tuple[Trials, Answer, jax.Array]:
        index = carry[0].made
        there = setup.domain.retract(state.x, 1, _inward(point, steps[index], d, sides))
        found = setup.evaluate(there, state.scale)
        moved = vectors.subtract(vectors.widen(there), point.x)
        g = setup.domain.reduced_gradient(there, found.g)
        slopes = vectors.sums(along(point.g, moved), along(g, moved))
        pairs = zip(carry[0][2:], (point.scaled(found.value - value), *slopes), strict=True)
        trials = Trials(index + 1, steps, *(column.at[index].set(entry) for column, entry in pairs))
        answers = (question(trials, line.floors) for question in questions.QUESTIONS)
        return trials, jax.tree.map(lambda *cases: jnp.stack(cases)[which], *answers), max_abs(g)

    blank, zero = jnp.zeros_like(steps), jnp.zeros_like(side)
    first = Answer(going=work.is_in(*TRIALS), found=jnp.bool_(False), number=zero)
    start = Trials(jnp.int32(0), steps, blank, blank, blank), first, zero
    return flow.while_loop(lambda c: c[1].going & (c[0].made < line.most), body_fun, start)


@one_kernel
def _concluded(
    point: Point, work: Measurement, line: _Line, trials: Trials, answer: Answer
) -> tuple[Measurement, _Outcome]:
    """Record what the trials show, and choose the next stage."""
    setup, cut = point.setup, answer.going & (line.most < MOST)
    origin, outward, sides, beyond, noisy = (work.is_in(stage) for stage in TRIALS)
    # A jump in f may have trapped the line search, with a much lower point beyond it.
    change, after = trials.change[:FOR_NOISE], trials.after[:FOR_NOISE]
    lowest = jnp.argmin(jnp.where(jnp.isfinite(change + after), change, 0))
    leaps = noisy & setup.method.takes_newton & jnp.isfinite(after[lowest])
    leaps &= change[lowest] < -point.value / CLEAR
    falls = leaps | (answer.found & (origin | sides))
    work, root, denied = _after_sides(point, work, line, trials, sides & ~falls, cut)
    work, fell = _after_beyond(work, line, answer, beyond)
    work = _after_noise(point, work, line, answer, noisy)

    step = jnp.where(leaps, trials.step[lowest], jnp.where(falls, answer.number, root))
    # Where a minimum lies on some other path, going on may still find it.
    endless = answer.found & (outward | (beyond & (work.evidence.decrement <= 1)))
    stage = first_of(
        (beyond & ~fell & (work.termination.receding > 0), Stage.NOISE),
        (falls | endless | beyond | noisy, Stage.DONE),
        (origin | outward, first_stage(setup, point.state, work.probe)),
        ((root != 0) | work.measured, Stage.ASSESS),
        otherwise=Stage.NEWTON,
    )
    work = work._replace(stage=stage, trials=work.trials + trials.made)
    work = work.with_evidence(falls=falls, endless=endless, receding=work.termination.receding)
    moves = falls | (root != 0)
    return work, _Outcome(moves, step, reflects=sides & falls, denied=denied)


def _after_sides(
    point: Point, work: Measurement, line: _Line, trials: Trials, asked: Any, cut: Any
) -> tuple[Measurement, jax.Array, jax.Array]:
    """Where f falls to neither side, its slope may still show that the direction is not flat.

    This also gives the step that the slope then calls for, or zero, and whether f denies it.
    """
    eps = point.setup.method.eps
    side = abs(trials.step[0]) * jnp.sqrt(line.d_d)
    # f rises to both sides. Noise in f may pass for a low wall, unless the slopes show it too.
    height = jnp.where(trials.after[:2] > trials.change[:2], CLEAR * FLAT_UNITS * eps, eps**0.5)
    walled = jnp.all(trials.change[:2] > height * side * side)
    noise = line.floors.noise + CLEAR * jnp.sqrt(work.sizes.rounding * point.value)
    denied = asked & ~walled & questions.denies_the_slope(trials, noise)

    impure = work.impurity**2 * line.d_d
    # Where the curvatures run down to zero with no gap, those too slight to resolve are not flat.
    share = jnp.minimum(CLEAR * impure, jnp.where(work.measured, 1 / _GAP, jnp.inf))
    stray = jnp.sqrt(impure * work.sizes.g_g), share / work.probe.inverse_curvature
    slope_noise = jnp.where(denied, jnp.inf, line.floors.slope_noise)
    root, error = questions.root_of_slope(trials, slope_noise, *stray)
    long = STUCK_SLACK * distance.tolerance(eps) * line.size
    root = jnp.where(asked & (abs(root) > jnp.maximum(long, error)), root, 0)

    # No straight line follows a narrow valley that curves, so only its slope shows the fall.
    steep = asked & ~denied & distance.is_steep(point, work.sizes, trials.before[0] / side)
    # The slope along a mixture of such directions says nothing of the softest among them.
    gapless = work.measured & (_GAP_IN_RESOLUTIONS * work.impurity > 1)
    steep |= asked & jnp.where(work.alone, error > long, (error > 0) | gapless)
    # Far enough out the rounding of x would explain any slope, but then it is no excuse.
    least = jnp.minimum(line.floors.unspent, LEVEL * distance.size_of_f(point)) + line.floors.noise
    tilted = (-trials.before[0] > least) & (trials.after[0] < 0)
    probe = work.probe._replace(
        trusted=work.probe.trusted & ~cut & (root == 0) & ~steep,
        tilted=jnp.where(asked, tilted, work.probe.tilted),
    )
    finished = (work.evidence.finished | (asked & work.probe.trusted)) & ~cut
    work = work._replace(probe=probe).with_evidence(
        finished=finished, steep=work.evidence.steep | steep
    )
    return work, root, denied


def _after_beyond(
    work: Measurement, line: _Line, answer: Answer, asked: jax.Array
) -> tuple[Measurement, jax.Array]:
    """Add to the evidence that the minimum recedes, and say whether f fell beyond Newton's step.

    Earlier evidence counts for as long as that step keeps its length.
    """
    old, count, length = work.termination, answer.number, line.longest
    fell, kept = asked & (count >= 1), (old.receding > 0) & (length > old.left / 2)
    termination = old._replace(
        receding=first_of((fell, jnp.ceil(count) + kept * old.receding), otherwise=old.receding),
        left=jnp.where(fell & ~kept, length, old.left),
    )
    leap = jnp.where(fell, 4 ** jnp.minimum(jnp.floor(count), RECEDED), work.length)
    return work._replace(termination=termination, length=leap), fell


def _after_noise(
    point: Point, work: Measurement, line: _Line, answer: Answer, asked: jax.Array
) -> Measurement:
    """Record the noise in f, and whether a step that stays long only follows a flat direction."""
    old, sizes, probe = work.termination, work.sizes, work.probe
    allowed = distance.allowed_decrement(point, sizes)
    gain = 2 * work.evidence.decrement * allowed
    noise = jnp.maximum(answer.number, (old.fruitless > 0) * point.scaled(old.noise))
    # Noise may hide only a small share of f, or next to nothing of its fall if f itself is noise.
    slight = jnp.maximum(
        point.value / CLEAR**2, LEVEL * point.scaled(point.state.progress.decrease)
    )
    rounding = point.setup.method.noise * (point.value + sizes.x_x / CLEAR)

    # A preconditioner may have magnified the gradient's noise along a straight flat direction.
    straight = probe.flat & probe.trusted & ~work.measured
    straight &= gain <= CLEAR * point.hessian.precision * line.d_d
    # A curved one has only the curvature that the gradient gives it, or a fall that f cannot show.
    spent = gain <= 2 * point.scaled(distance.negligible(point))
    spent &= sizes.g_g > CLEAR**4 * sizes.rounding
    curved = answer.found & (spent | (gain <= bending(sizes.g_g, sizes.x_x) * line.d_d))
    curved &= ~distance.is_steep(point, sizes, gain * jax.lax.rsqrt(line.d_d))
    flat = asked & (straight | curved)

    # A step that has become shorter, and not through noise, shows a minimum that no longer recedes.
    # Its gain must have fallen too, or it belongs to other variables that have yet to settle.
    last = 2 * point.scaled(point.state.progress.termination.root_decrement**2)
    arriving = asked & (line.longest <= old.left / 2)
    arriving &= (gain > 2 * NOISES * answer.number) & (gain <= last / 2)
    termination = old._replace(
        receding=jnp.where(arriving, 0, old.receding),
        noise=jnp.where(asked, noise / point.state.scale, old.noise),
    )
    work = work._replace(termination=termination, probe=probe._replace(flat=probe.flat | flat))
    return work.with_evidence(
        noise=jnp.where(asked, jnp.minimum(noise, slight) / allowed, 0),
        rounding=rounding / allowed,
        steep=work.evidence.steep & ~(asked & (point.value <= NOISES * CLEAR * noise)),
        flat_step=flat,
    )


def _inward(point: Point, step: jax.Array, d: Vector, reflect: jax.Array) -> Vector:
    """`step` times d. With `reflect`, a variable that a bound stops goes the other way."""
    moves, flat = vectors.scale(step, d), point.setup.domain.flat
    ends = flat.project(vectors.add(point.x, moves))
    parts = zip(point.x, moves, ends, strict=True)
    return tuple(jnp.where(reflect & (end == x), -move, move) for x, move, end in parts)


def _unsettled(point: Point, work: Measurement) -> Vector:
    """Newton's step in the variables that have far to go. Its multiples would spoil the others."""
    pairs = zip(work.vector, distance.allowed_steps(point, work.sizes, loose=True), strict=True)
    least = FAR * work.evidence.loose_distance
    return tuple(jnp.where(abs(step) > least * allowed, step, 0) for step, allowed in pairs)


def _touched(point: Point, work: Measurement, d: Vector) -> jax.Array:
    """The variables that have a part in a flat direction, if the state has room to name them."""
    if not work.probe.undetermined.size:
        return work.probe.undetermined
    parts = dense.each_entry(map(abs, point.balanced(d)), point.x)
    return parts > work.impurity.clip(1 / CLEAR**2, 0.5) * jnp.max(parts)
