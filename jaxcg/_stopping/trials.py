"""Trials of f along a line, for what the Hessian at x cannot tell.

One loop serves four questions, so that f is compiled once for them all. Each question is a pure
function from the trials so far to an `_Answer`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import flow, vectors
from jaxcg._base.status import first_of
from jaxcg._base.vectors import Vector, largest, select
from jaxcg._core.monitor import FAR, LEVEL
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._core.trial import shorten
from jaxcg._curvature import dense
from jaxcg._curvature.operator import FLAT_UNITS, bending
from jaxcg._stopping import distance
from jaxcg._stopping.distance import along
from jaxcg._stopping.measurement import (
    TRIALS,
    Measurement,
    Point,
    Stage,
    first_stage,
    squared,
)
from jaxcg._stopping.verdict import NOISES, RECEDED, STUCK_SLACK

# Tuned on the stop's own families.
_FIRST_SHARE = 0.25  # of the size of x, for the first trial to each side
_CLEAR = 16  # times its noise, by which a fall or a slope must show

# Derived. The sides' steps shrink ever faster, to reach rounding level in float64. Those beyond
# Newton's step grow until exp(-t) has underflowed. Noise needs a few third differences.
_MOST = 16
_PAIR = np.arange(_MOST) // 2
_BEYOND, _FOR_NOISE = 8, 6
_STEPS = np.array(
    [
        -np.ones(_MOST),
        4.0 ** np.arange(-2, _MOST - 2),
        (-1.0) ** np.arange(_MOST) * 2.0 ** -(_PAIR * (_PAIR + 1)),
        4.0 ** np.arange(1, _MOST + 1),
        np.arange(1, _MOST + 1) / _FOR_NOISE,
    ]
)


class _Trials(NamedTuple):
    """The slopes are along each trial's own displacement, so they have the units of f."""

    count: jax.Array
    step: jax.Array
    change: jax.Array
    before: jax.Array  # the slope at x
    after: jax.Array  # and at the trial
    gradient: jax.Array  # its norm at the last trial


class _Scales(NamedTuple):
    """Of what a trial can show."""

    noise: jax.Array  # in f, from rounding
    value: jax.Array  # the size of f
    unspent: jax.Array  # the fall that the gradient which is left can explain
    slope_noise: jax.Array  # for a unit step
    flat: jax.Array  # the probe has tried flat directions, and this is one of them
    downward: jax.Array  # the direction's curvature is clearly negative
    bent: jax.Array  # the direction may be that of a level valley, if it proves to be curved


class _Answer(NamedTuple):
    going: Any
    found: Any  # what was asked for
    number: Any


def run(setup: Setup, state: State, work: Measurement) -> Measurement:
    point = Point.of(setup, state, work.roots).after(work.trials)
    which, sides = work.stage - TRIALS[0].value, work.is_in(Stage.SIDES)
    d = select(work.is_in(Stage.ORIGIN, Stage.OUTWARD), point.x, work.vector)
    d = select(work.is_in(Stage.BEYOND), _unsettled(point, work), d)
    scales = _scales(point, work, d)
    side = _first_side(point, work, d, scales)
    unit = jnp.where(sides, side, 1)
    longest = shorten(setup, jnp.inf, d)
    steps = (unit * jnp.asarray(_STEPS, unit.dtype)[which]).clip(-longest, longest)
    last = work.is_in(Stage.NOISE) & (jnp.arange(_MOST) == _FOR_NOISE)
    steps = jnp.where(last, jnp.minimum(abs(side), longest), steps)
    most = jnp.minimum(point.evaluations_left(work.products, work.trials), _MOST)

    def answer(trials: _Trials) -> _Answer:
        answers = (
            question(trials, scales) for question in (_origin, _beyond, _sides, _beyond, _noise)
        )
        return jax.tree.map(lambda *cases: jnp.stack(cases)[which], *answers)

    def once(carry: tuple[_Trials, _Answer]) -> tuple[_Trials, _Answer]:
        trials, step = carry[0], steps[carry[0].count]
        there = point.setup.domain.retract(state.x, 1, _inward(point, step, d, sides))
        found = point.setup.evaluate(there, state.scale)
        g, moved = point.setup.domain.reduced_gradient(there, found.g), _from(point, there)
        entries = point.scaled(found.value - value), along(point.g, moved), along(g, moved)
        change, before, after = (
            column.at[trials.count].set(entry)
            for column, entry in zip(trials[2:5], entries, strict=True)
        )
        trials = _Trials(trials.count + 1, steps, change, before, after, largest(g))
        return trials, answer(trials)

    # A fixed step reads no values, so the state holds none.
    value = state.value if setup.method.reads_values else point.setup.value(state.x)
    blank, zero = jnp.zeros_like(steps), jnp.zeros_like(unit)
    start = (
        _Trials(jnp.int32(0), steps, blank, blank, blank, zero),
        _Answer(going=work.is_in(*TRIALS), found=jnp.bool_(False), number=zero),
    )
    trials, last = flow.while_loop(lambda c: c[1].going & (c[0].count < most), once, start)
    cut = last.going & (most < _MOST)
    work = work._replace(trials=work.trials + trials.count)
    return _concluded(point, work, d, scales, trials, last, cut)


def _concluded(
    point: Point,
    work: Measurement,
    d: Vector,
    scales: _Scales,
    trials: _Trials,
    last: _Answer,
    cut: jax.Array,
) -> Measurement:
    origin, outward, sides, beyond, noisy = (work.is_in(stage) for stage in TRIALS)
    method, old = point.setup.method, work.termination
    changes = jnp.where(jnp.isfinite(trials.change + trials.after), trials.change, 0)
    lowest = jnp.argmin(changes[:_FOR_NOISE])
    # A jump in f may have trapped the line search, with a much lower point beyond it.
    leaps = noisy & (changes[lowest] < -point.value / _CLEAR)
    falls = leaps | (last.found & (origin | sides))
    endless, curved = last.found & (outward | beyond), noisy & (last.found | scales.flat)
    impure = work.impurity**2 * squared(point.balanced(d))
    least_slope = jnp.sqrt(impure * work.sizes.g_g) + scales.slope_noise
    root = _root_of_slope(trials, least_slope, _CLEAR * impure / work.probe.softness)
    long = STUCK_SLACK * distance.tolerance(method.eps) / _FIRST_SHARE * abs(trials.step[0])
    slopes = sides & ~falls & (abs(root) > long) & (work.curvature == 0)
    step = _inward(
        point,
        jnp.where(leaps, trials.step[lowest], jnp.where(falls, last.number, root)),
        d,
        sides & falls,
    )
    allowed = distance.allowed_decrement(point, work.sizes)
    # The evidence that the minimum recedes stands while Newton's step keeps its length, or while
    # noise in f may be what has shortened the step.
    length, passed = largest(d), last.number.astype(jnp.int32)
    kept = (old.receding > 0) & (length > old.left / 2)
    hidden = work.evidence.decrement * allowed <= NOISES * last.number
    receding = first_of(
        (beyond & (passed > 0), jnp.ceil(last.number) + kept * old.receding),
        (noisy & ~kept & ~hidden, 0),
        otherwise=old.receding,
    )
    stage = first_of(
        (beyond & (passed == 0) & (receding > 0), Stage.NOISE),
        (falls | endless | beyond | noisy, Stage.DONE),
        (origin | outward, first_stage(point.setup, point.state, work.probe)),
        (slopes | work.measured, Stage.ASSESS),
        otherwise=Stage.NEWTON,
    )

    noise = jnp.maximum(last.number, (old.fruitless > 0) * point.scaled(old.noise))
    # Noise may hide only a small share of f, or next to nothing of its fall if f itself is noise.
    slight = jnp.maximum(point.value / _CLEAR**2, LEVEL * point.scaled(point.state.monitor.fallen))
    rounding = method.noise * (point.value + work.sizes.x_x / _CLEAR)
    return work._replace(
        stage=stage,
        vector=select(
            falls | slopes,
            step,
            select(sides, work.step or work.vector, select(beyond & (passed > 0), d, work.vector)),
        ),
        probe=work.probe._replace(
            trusted=work.probe.trusted & ~cut & ~slopes,
            flat=work.probe.flat | curved,
            undetermined=select(sides | curved, _touched(point, work, d), work.probe.undetermined),
        ),
        termination=old._replace(
            receding=receding,
            left=jnp.where(beyond & (passed > 0) & ~kept, length, old.left),
            noise=jnp.where(noisy, noise / point.state.scale, old.noise),
        ),
        length=jnp.where(beyond, 4.0**passed, 1).astype(length.dtype),
        gradient=trials.gradient,
    ).finding(
        falls=falls,
        finished=(work.evidence.finished | (sides & work.probe.trusted)) & ~cut,
        noise=jnp.where(noisy, jnp.minimum(noise, slight) / allowed, 0),
        rounding=rounding / allowed,
        receding=receding,
        endless=endless,
        flat_step=curved,
    )


def _origin(trials: _Trials, scales: _Scales) -> _Answer:
    """Whether f is lower at zero, and by no more than a convex f could be."""
    change = trials.change[0]
    lower = (change <= scales.noise) & (change >= 2 * trials.before[0] - scales.noise)
    return _Answer(
        going=False,
        found=lower & (trials.before[0] < 0) & jnp.isfinite(trials.after[0]),
        number=trials.step[0],
    )


def _sides(trials: _Trials, scales: _Scales) -> _Answer:
    """Whether f falls to the last trial, by both its value and its slopes, and that trial's step.

    Where the curvature is negative the slopes suffice, since rounding may hide a fall from f. The
    trials go on until both of a pair are level.
    """
    trapezoid = (trials.before + trials.after) / 2
    least = _CLEAR * scales.unspent + scales.slope_noise * abs(trials.step)
    most = jnp.where(scales.downward, 1, -1) * (scales.noise + least) + trapezoid / 4
    falls = (trapezoid < -least) & (trials.change < most) & (trials.change > -jnp.inf)
    level = (abs(trapezoid) <= least) & (abs(trials.change) <= scales.noise + least)
    last = trials.count - 1
    ended = level[last] & level[last - 1] & (last % 2 == 1) & (last > 1)
    return _Answer(going=~falls[last] & ~ended, found=falls[last], number=trials.step[last])


def _beyond(trials: _Trials, scales: _Scales) -> _Answer:
    """Whether f never rises along the line, and at how many trials it was still falling.

    A last trial at which the slope has all but vanished counts as a half.
    """
    last = trials.count - 1
    step, change, after = (c[last] for c in (trials.step, trials.change, trials.after))
    earlier = trials.step[last - 1], trials.change[last - 1], trials.after[last - 1]
    old_step, old_change, old_slope = select(
        last > 0,
        (*earlier[:2], earlier[2] / earlier[0]),
        (0 * step, 0 * step, trials.before[0] / step),
    )
    # A fall that is faster than the last slope promised is noise, or else no levelling off.
    fall, most = old_change - change, -old_slope * (step - old_step)
    lower = (step > old_step) & (fall >= -scales.noise) & (fall <= most + scales.noise)
    falling = lower & (after < 0)
    level = lower & (last > 0) & (after > 0) & (after < FAR * -trials.before[last])
    # A function that is exactly level within a few steps has a plateau, and that is a minimum.
    underflowed = lower & (after == 0) & (last >= RECEDED)
    return _Answer(
        going=falling & (trials.count < _BEYOND),
        found=underflowed | (falling & (trials.count == _BEYOND)),
        number=(last + jnp.where(falling, 1, level / 2)).astype(step.dtype),
    )


def _noise(trials: _Trials, scales: _Scales) -> _Answer:
    """The noise in f, and whether Newton's step only follows a level valley that curves away.

    f is noisy if its change lies outside what the slopes at both ends allow. Unless little is left
    to gain, that must show in its third differences too (Moré and Wild 2011), or else a wrong
    gradient would pass for noise. The last trial is far along the step.
    """
    change, before, after = (column[:_FOR_NOISE] for column in trials[2:5])
    drift = abs(change - (before + after) / 2) - abs(before - after) / 2
    slight = abs(before[0] / trials.step[0]) <= scales.value / _CLEAR
    rough = jnp.max(abs(jnp.diff(jnp.pad(change, (1, 0)), 3)))
    jumps = jnp.where(slight, drift, jnp.minimum(drift, rough))
    # A larger jump than f itself is its shape: a trial has crossed a ridge.
    noise = jnp.max(jnp.where(jumps <= scales.value, jumps, 0), initial=0)
    # By the model, the slope along Newton's step grows from the one at x in proportion to the step.
    model = abs(trials.before[_FOR_NOISE] * trials.step[_FOR_NOISE])
    curved = scales.bent & (trials.change[_FOR_NOISE] > _CLEAR**2 * model + scales.noise)
    return _Answer(going=trials.count <= _FOR_NOISE, found=curved, number=noise)


def _root_of_slope(trials: _Trials, least_slope: Any, least_curvature: Any) -> jax.Array:
    """Newton's step along a direction whose curvature the Hessian could not resolve, or zero.

    The slope at x counts only if it lies on one straight line with those of the first four trials.
    A lesser slope or curvature than those given may come from the direction's stiff parts.
    """
    steps, slopes = trials.step[:4], trials.after[:4] / trials.step[:4]
    here, far = trials.before[0] / steps[0], abs(steps[0])
    curvature = (slopes[0] - slopes[1]) / (steps[0] - steps[1])
    scatter = jnp.max(abs(slopes - here - curvature * steps))
    sloped = abs(here) > _CLEAR * scatter + least_slope
    real = sloped | (curvature > least_curvature + _CLEAR * scatter / far)
    least = abs(here) / (far * _CLEAR**2)
    return jnp.where(real & (trials.count >= 4), -here / jnp.maximum(curvature, least), 0)


def _scales(point: Point, work: Measurement, d: Vector) -> _Scales:
    method, sizes = point.setup.method, work.sizes
    gain, d_d = -along(point.g, d), squared(point.balanced(d))
    # A gradient far above its rounding may still lead along a valley whose fall f cannot show.
    spent = (gain <= 2 * point.scaled(distance.negligible(point))) & (
        sizes.g_g > _CLEAR**4 * sizes.rounding
    )
    return _Scales(
        noise=method.noise * point.value,
        value=point.value,
        unspent=work.sizes.g_g + work.sizes.rounding,
        slope_noise=FLAT_UNITS * method.eps * sizes.largest * jnp.sqrt(d_d),
        flat=work.probe.flat
        & work.probe.trusted
        & (gain <= _CLEAR * point.hessian.precision * d_d)
        & ~work.measured,
        downward=work.curvature < 0,
        bent=(gain <= bending(sizes.g_g, sizes.x_x) * d_d) | spent,
    )


def _first_side(point: Point, work: Measurement, d: Vector, scales: _Scales) -> jax.Array:
    """A downhill step of a share of x's size, or a longer one if the fall would not show."""
    size = jnp.maximum(work.sizes.plain, point.state.monitor.x_size)
    energy = jnp.maximum(work.sizes.largest, jnp.sqrt(point.value))
    lengths = size / largest(d), energy / largest(point.balanced(d))
    step = jnp.fmin(*(jnp.where(length > 0, length, jnp.nan) for length in lengths))
    step = _FIRST_SHARE * jnp.where(step > 0, step, 1 / largest(d))
    shows = _CLEAR * jnp.sqrt(scales.unspent / -work.curvature)
    step = jnp.where(scales.downward, jnp.maximum(step, shows), step)
    return jnp.where(along(point.g, d) > 0, -step, step)


def _inward(point: Point, step: jax.Array, d: Vector, reflect: jax.Array) -> Vector:
    """`step` times d. With `reflect`, a variable that a bound stops goes the other way."""
    moves, flat = vectors.scale(step, d), point.setup.domain.flat
    ends = flat.project(vectors.add(point.x, moves))
    parts = zip(point.x, moves, ends, strict=True)
    return tuple(jnp.where(reflect & (end == x), -move, move) for x, move, end in parts)


def _unsettled(point: Point, work: Measurement) -> Vector:
    """Newton's step in the variables that have far to go. Its multiples would spoil the others."""
    allowed = distance.allowed_steps(point, work.sizes, loose=True)
    least = FAR * work.evidence.loose_distance
    return tuple(
        jnp.where(abs(s) > least * a, s, 0) for s, a in zip(work.vector, allowed, strict=True)
    )


def _from(point: Point, there: Vector) -> Vector:
    return vectors.subtract(vectors.widen(there), point.x)


def _touched(point: Point, work: Measurement, d: Vector) -> jax.Array:
    """The variables that have a part in a flat direction, if the state has room to name them."""
    if not work.probe.undetermined.size:
        return work.probe.undetermined
    parts = dense.each_entry(map(abs, point.balanced(d)), point.x)
    return parts > jnp.maximum(work.impurity, 1 / _CLEAR**2).clip(max=0.5) * jnp.max(parts)
