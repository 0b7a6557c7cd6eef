"""When the distance that is left does not matter.

A variable's energy is its distance times the root of its curvature. It has the same units for all
variables, those of the root of f.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors, xla
from jaxcg._base.vectors import Vector
from jaxcg._core import stopping
from jaxcg._runtime.stop.local import Local, longest

# All tuned.
_DOUBLE_SHARE, _SINGLE_SHARE = 1e-5, 3e-4  # of a variable's size; never under `_UNITS` of rounding
_UNITS = 2
_DOUBLE_NEARLY, _SINGLE_NEARLY = 1e-4, 5e-3  # the shares for a run that is stuck,
WITHIN_NOISE = 0.03  # and for a noisy objective
_SLACK = 10  # times the gradient's tolerance: the share of the energy that the run has shed
_FLOOR_UNITS = 32  # of rounding in the largest energy
_UNMOVED, _LOUD = 8, 0.01  # a step of so few rounding units, with this share of the others' energy


class Distance(NamedTuple):
    """Entry by entry, and never negative."""

    left: Vector
    energy: Vector
    roots: Vector  # of the curvatures
    own: list[jax.Array]  # for each leaf, the largest energy that a variable's own size has


class Survey(NamedTuple):
    """What a thorough measurement found."""

    settled: Any
    nearly: Any  # it is, by the lesser standard for a run that can get no further
    near: Any  # enough for noise to explain the rest: for each entry, or for all
    d: Vector  # if settled, a direction of low curvature; else Newton's step, or an estimate of it
    falling: Any  # d.Hd if x is settled and that is negative, and else 0
    energy: Any  # these two are the largest
    left: Any
    blind: Any  # some curvature is not finite
    sure: Any  # Newton's step shows all that is left to gain
    uneven: Any  # other units would help
    products: Any
    astray: Any = False  # x has run far out along a direction in which f has levelled off
    factor: Any = None  # of the inverse of the Hessian's absolute value, if that is small


def reachable(local: Local, left: Vector, step: Vector | None = None) -> Vector:
    """No variable has further to go than to where its path would stop."""
    x = local.state.x
    step = step or tuple(-jnp.sign(g) * far for g, far in zip(local.g, left, strict=True))
    end = local.setup.domain.flat.retract(vectors.widen(x), 1, step)
    return tuple(jnp.fmin(far, abs(b - a)) for far, a, b in zip(left, x, end, strict=True))


def is_settled(local: Local, distance: Distance, least_share: float = 0) -> jax.Array:
    """Whether each variable is near, and has little energy left beside what the run has shed."""
    rounding = units(local)
    floor = _FLOOR_UNITS * _largest(eps * e for eps, e in zip(rounding, distance.own, strict=True))
    shed = jnp.sqrt(local.fallen)

    def passes(eps: float, near: jax.Array, energy: jax.Array) -> jax.Array:
        return near & (
            energy <= jnp.maximum(_SLACK * stopping.default_tolerance(eps) * shed, floor)
        )

    return everywhere(map(passes, rounding, is_near(local, distance, least_share), distance.energy))


def is_nearly_settled(local: Local, distance: Distance) -> jax.Array:
    double = vectors.is_double(local.setup.method.eps)
    return is_settled(local, distance, _DOUBLE_NEARLY if double else _SINGLE_NEARLY)


def is_near(local: Local, distance: Distance, least_share: float = 0) -> Vector:
    """Within a share of the variable's own size.

    One whose answer is zero has no size. It must be near beside the largest variable in three ways:
    in distance, in energy, and in its gradient, which a singular curvature cannot hide.
    """
    state, size = local.state, local.size
    shares = [max(_share(eps), least_share) for eps in units(local)]
    share, energy = max(shares), _largest(distance.own)
    tolerance = stopping.threshold(local.setup, state.monitor, state.value) * state.scale
    slope = jnp.fmax(tolerance, share * energy * (energy / size))
    all_zero = longest(state.x) <= share * size

    def leaf(own: float, x: Any, g: Any, left: Any, root: Any) -> jax.Array:
        quiet = ((left * root <= share * energy) | (left == 0) | all_zero) & (abs(g) <= slope)
        return (left <= own * abs(x)) | ((left <= share * size) & quiet)

    return tuple(map(leaf, shares, vectors.widen(state.x), local.g, distance.left, distance.roots))


def drowning(x: Vector, left: Vector, energy: Vector) -> Vector:
    """The variables that are too close to move, but whose slopes would drown the others'."""
    pairs = zip(x, left, strict=True)
    unmoved = tuple(far <= _UNMOVED * float(jnp.finfo(v.dtype).eps) * abs(v) for v, far in pairs)
    others = vectors.norm(vectors.zero_where(unmoved, energy))
    loud = jnp.where(others > 0, _LOUD**0.5 * others, jnp.inf)
    return tuple(still & (e > loud) for still, e in zip(unmoved, energy, strict=True))


def everywhere(flags: Any) -> jax.Array:
    return _largest(xla.fused_max((~flag).astype(jnp.float32)) for flag in flags) == 0


def units(local: Local) -> list[float]:
    """A leaf is judged by its own rounding, or by that of f if that is coarser."""
    value = jax.ShapeDtypeStruct((), local.setup.objective.value_dtype)
    return [vectors.epsilon((leaf, value)) for leaf in local.state.x]


def _share(eps: float) -> float:
    return _DOUBLE_SHARE if vectors.is_double(eps) else max(_SINGLE_SHARE, _UNITS * eps)


def _largest(numbers: Any) -> jax.Array:
    return functools.reduce(jnp.maximum, numbers)
