"""What trials of f along a line can tell. Each question is a pure function of the trials so far."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.vectors import select
from jaxcg._iteration.progress import FAR
from jaxcg._stopping.verdict import RECEDED

# Tuned on the stop's own families: times its noise, by which a fall or a slope must show.
CLEAR = 16

# Derived. The steps to the sides shrink ever faster, to reach rounding level in float64. Those
# that go outwards grow until exp(-t) has underflowed. Noise needs a few third differences.
MOST, _OUTWARDS, FOR_NOISE = 16, 8, 6
_INDEX = np.arange(MOST)
# A row for each of the stages `TRIALS`.
STEPS = np.array(
    [
        -np.ones(MOST),
        4.0 ** (_INDEX - 2),
        (-1.0) ** _INDEX * 2.0 ** -(_INDEX // 2 * (_INDEX // 2 + 1)),
        4.0 ** (_INDEX + 1),
        (_INDEX + 1) / FOR_NOISE,
    ]
)


class Trials(NamedTuple):
    """The slopes are along each trial's own displacement, so they have the units of f."""

    made: jax.Array
    step: jax.Array
    change: jax.Array  # of f
    before: jax.Array  # the slope at x
    after: jax.Array  # and at the trial

    @property
    def trapezoid(self) -> jax.Array:
        """The change of f that the slopes promise."""
        return (self.before + self.after) / 2


class Floors(NamedTuple):
    """What a trial must exceed to show anything."""

    noise: jax.Array  # in f, from rounding
    value: jax.Array  # the size of f
    unspent: jax.Array  # the fall that the gradient which is left can explain
    slope_noise: jax.Array  # for a unit step
    downward: jax.Array  # the direction's curvature is clearly negative


class Answer(NamedTuple):
    going: Any  # another trial is wanted
    found: Any
    number: Any


def is_lower_at_the_origin(trials: Trials, floors: Floors) -> Answer:
    """It must be lower by no more than a convex f could be. The number is the step."""
    change, before = trials.change[0], trials.before[0]
    lower = (change <= floors.noise) & (change >= 2 * before - floors.noise) & (before < 0)
    return Answer(going=False, found=lower & jnp.isfinite(trials.after[0]), number=trials.step[0])


def falls_to_a_side(trials: Trials, floors: Floors) -> Answer:
    """Whether f falls to the last trial, by both its value and its slopes. The number is the step.

    Where the curvature is negative the slopes suffice, since rounding may hide a fall from f. The
    trials go on until both of a pair are level.
    """
    trapezoid = trials.trapezoid
    least = CLEAR * floors.unspent + floors.slope_noise * abs(trials.step)
    most = jnp.where(floors.downward, 1, -1) * (floors.noise + least) + trapezoid / 4
    falls = (trapezoid < -least) & (trials.change < most) & (trials.change > -jnp.inf)
    level = (abs(trapezoid) <= least) & (abs(trials.change) <= floors.noise + least)
    last = trials.made - 1
    ended = level[last] & level[last - 1] & (last % 2 == 1) & (last > 1)
    return Answer(going=~falls[last] & ~ended, found=falls[last], number=trials.step[last])


def falls_for_ever(trials: Trials, floors: Floors) -> Answer:
    """Whether f never rises along the line. The number counts the trials at which it still fell.

    A last trial at which the slope has all but vanished counts as a half.
    """
    last = trials.made - 1
    step, change, after = trials.step[last], trials.change[last], trials.after[last]
    earlier = trials.step[last - 1], trials.change[last - 1], (trials.after / trials.step)[last - 1]
    at_x = 0 * step, 0 * step, trials.before[0] / step
    old_step, old_change, old_slope = select(last > 0, earlier, at_x)
    # A fall that is faster than the last slope promised is noise, or else no levelling off.
    fall, most = old_change - change, -old_slope * (step - old_step)
    lower = (step > old_step) & (fall >= -floors.noise) & (fall <= most + floors.noise)
    # Even a logarithm flattens faster than this, while a slope that is rounding error does not.
    falling = lower & (after < 0) & (after * (1 + step / 2) >= trials.before[last])
    level = lower & (last > 0) & (after > 0) & (after < FAR * -trials.before[last])
    # A function that is exactly level within a few steps has a plateau, and that is a minimum.
    underflowed = lower & (after == 0) & (last >= RECEDED)
    return Answer(
        going=falling & (trials.made < _OUTWARDS),
        found=underflowed | (falling & (trials.made == _OUTWARDS)),
        number=(last + jnp.where(falling, 1, level / 2)).astype(step.dtype),
    )


def is_noisy_or_curved(trials: Trials, floors: Floors) -> Answer:
    """Whether f rises far faster than Newton's model at the last trial. The number is f's noise.

    f is noisy if its change lies outside what the slopes at both ends allow. Unless little is left
    to gain, that must show in its third differences too (Moré and Wild 2011), or else a wrong
    gradient would pass for noise.
    """
    change, before, after = (column[:FOR_NOISE] for column in trials[2:])
    drift = abs(change - trials.trapezoid[:FOR_NOISE]) - abs(before - after) / 2
    slight = abs(before[0] / trials.step[0]) <= floors.value / CLEAR
    rough = jnp.max(abs(jnp.diff(jnp.pad(change, (1, 0)), 3)))
    jumps = jnp.where(slight & jnp.isfinite(drift), drift, jnp.fmin(drift, rough))
    # A jump far larger than f itself is its shape: a trial has crossed a ridge.
    noise = jnp.max(jnp.where(jumps <= CLEAR * floors.value, jumps, 0), initial=0)
    model = abs(trials.before[FOR_NOISE] * trials.step[FOR_NOISE])
    curved = trials.change[FOR_NOISE] > CLEAR**2 * model + floors.noise
    return Answer(going=trials.made <= FOR_NOISE, found=curved, number=noise)


# In the order of the stages `TRIALS`.
QUESTIONS = (
    is_lower_at_the_origin,
    falls_for_ever,
    falls_to_a_side,
    falls_for_ever,
    is_noisy_or_curved,
)


def denies_the_slope(trials: Trials, noise: Any) -> jax.Array:
    """Whether f, at one of the first trials to a side, is far from what the slopes promise."""
    trapezoid = trials.trapezoid[:4]
    return jnp.any(abs(trials.change[:4] - trapezoid) > abs(trapezoid) / 2 + noise)


def root_of_slope(
    trials: Trials, slope_noise: Any, stray_slope: Any, stray_curvature: Any
) -> tuple[jax.Array, jax.Array]:
    """Newton's step along a direction whose curvature the Hessian could not resolve, and its error.

    Both are zero if the direction is flat. The slope at x counts only if it lies on one straight
    line with those of the first four trials. What is stray may come from d's stiff parts.
    """
    steps, slopes = trials.step[:4], trials.after[:4] / trials.step[:4]
    here, far = trials.before[0] / steps[0], abs(steps[0])
    curvature = (slopes[0] - slopes[1]) / (steps[0] - steps[1])
    scatter = jnp.max(abs(slopes - here - curvature * steps))
    sloped = (trials.made >= 4) & (abs(here) > CLEAR * scatter + stray_slope + slope_noise)
    curved = (trials.made >= 4) & (curvature > stray_curvature + CLEAR * scatter / far)
    root = -here / jnp.maximum(curvature, abs(here) / (far * CLEAR**2))
    error = jnp.where(curved, (scatter + stray_slope) / curvature, 0)
    return jnp.where(sloped | curved, root, 0), error
