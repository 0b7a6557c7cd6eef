"""What a check of the stop concludes. docs/stopping.md has the same criterion as equations."""

import enum
from typing import Any, NamedTuple

import jax

from jaxcg._base.status import first_of

# Tuned on the units benchmark, NIST's regressions and the stop's own families.
STUCK_SLACK = 10  # times the tolerance, for a run that can get no nearer
NOISES = 8  # a few trials seldom meet the largest jump, so noise hides so many times its measure
RECEDED = 2  # powers of four, in Newton steps, over which f must go on falling


class Verdict(enum.IntEnum):
    CONVERGED = enum.auto()
    NOISE_LIMITED = enum.auto()  # a success: noise in f hides what is left
    NO_MINIMUM = enum.auto()
    LEAVE = enum.auto()  # a trial has found a lower point, as beside a saddle
    CHECK_AGAIN = (
        enum.auto()
    )  # Newton's step is short, but the Hessian is not yet known to be sound
    REFUSED = enum.auto()  # the run goes on
    STUCK = enum.auto()  # going on has brought nothing
    UNFINISHED = enum.auto()  # a limit has cut the check short


class Evidence(NamedTuple):
    """Distances are in units of the tolerance, and the decrement in units of the one allowed."""

    proposed: Any = True  # by the gradient or a stall; else the run is merely slow
    falls: Any = False  # a trial has found a lower point
    finished: Any = True  # the probe and the solve for Newton's step
    exhausted: Any = False  # no further check could have more products
    distance: Any = 0.0  # Newton's step, in the variable that has furthest to go
    decrement: Any = 0.0  # the decrease that it predicts
    stuck: Any = False  # going on has brought nothing
    loose_distance: Any = 0.0  # with each small variable judged beside the large ones
    noisy_distance: Any = 0.0  # that, in units of what a noisy objective is allowed
    noise: Any = 0.0  # in f, in the decrement's units
    rounding: Any = 0.0  # the noise that rounding alone could explain
    flat: Any = False  # some direction has no curvature
    steep: Any = (
        False  # but the trials along it show that it is a valley, whose bottom is not known
    )
    flat_step: Any = False  # Newton's step follows such a direction, by the gradient's noise
    receding: Any = 0  # powers of four over which f has been seen to fall beyond Newton's step
    endless: Any = False  # and it never rose again
    adrift: Any = False  # x has run far along a flat direction, and trials there find no bottom


def decide(e: Evidence) -> jax.Array:
    near, long = (e.distance <= 1) & (e.decrement <= 1) & ~e.steep, e.loose_distance > STUCK_SLACK
    in_noise, decisive = e.decrement <= NOISES * e.noise, e.proposed & e.finished
    hidden = e.stuck & ~e.steep & ((e.decrement <= 1) | in_noise)
    nearest = hidden & (~long | e.flat_step)
    noisy = hidden & (e.noise > e.rounding) & (e.noisy_distance <= 1)
    # Far out on a level slope the curvature is lost to rounding, or the gain is lost in noise.
    unseen = (decisive & near & e.flat) | (long & e.stuck & ~e.flat_step)
    drowned = long & in_noise & (e.noise > e.rounding)
    lost = ((e.receding >= RECEDED) & unseen) | ((e.receding > 0) & drowned)
    lost |= e.adrift & decisive & (near | e.stuck)
    return first_of(
        (e.falls, Verdict.LEAVE),
        (e.endless | lost, Verdict.NO_MINIMUM),
        (decisive & near, Verdict.CONVERGED),
        (decisive & noisy, Verdict.NOISE_LIMITED),
        (decisive & nearest, Verdict.CONVERGED),
        (e.finished & e.stuck, Verdict.STUCK),
        (e.exhausted & (near | e.stuck), Verdict.UNFINISHED),
        (e.proposed & (near | e.stuck), Verdict.CHECK_AGAIN),
        otherwise=Verdict.REFUSED,
    )
