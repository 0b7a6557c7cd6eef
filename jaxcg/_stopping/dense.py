"""Newton's step and the least curvature from the whole Hessian, where that is cheap."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jaxcg._base import flow, vectors
from jaxcg._base.signs import random_signs
from jaxcg._base.status import first_of
from jaxcg._base.vectors import join, matrix_times, split_like
from jaxcg._curvature import dense
from jaxcg._curvature.operator import PRICE
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._stopping import distance
from jaxcg._stopping.measurement import Measurement, Point, Stage

_SLOPE_UNITS = 32  # tuned on NIST's regressions: of rounding in x, within which a slope is noise
_FADE = 0.25  # tuned on lasso problems
_EVEN = 100  # derived: the root of the condition number from which the solver learns a scaling


def measure(setup: Setup, state: State, work: Measurement) -> Measurement:
    """Take the whole Hessian, and from its eigenvectors Newton's step and any direction to try.

    A direction is tried if it curves down, or else if it is flat. A curvature counts by its size.
    """
    point = Point.of(setup, state, work.roots)
    hessian, like, size = point.hessian, point.x, vectors.size(state.x)
    affordable = point.evaluations_left(work.products, work.trials) >= PRICE * size
    multiply = functools.partial(hessian.product, roots=work.roots)
    found = dense.measure(hessian, multiply, point.movable, size * affordable)
    scales, (curvatures, axes, resolution) = found.scales, found.spectrum(hessian.precision)

    # Along a flat direction, a slope that is only rounding error promises nothing.
    slopes = matrix_times(found.forces(point.g), axes)
    moves = dense.each_entry(point.units(), like) * abs(join(state.x)) / scales
    rounding = matrix_times(matrix_times(abs(found.matrix), moves), abs(axes))
    rounding += setup.method.eps * point.residuals
    flat = (abs(curvatures) <= resolution) & (abs(slopes) <= _SLOPE_UNITS * rounding)
    roots = tuple(map(_real, split_like(scales, like)))
    sizes = Point.of(setup, state, roots).sizes()
    tried, flat = flat, flat & ~distance.is_steep(point, sizes, slopes)
    # Noise in the products must not shorten the step, or x would seem nearer than it is.
    least = dense.rounding_of(curvatures, hessian.precision)
    reach = jax.lax.rsqrt(jnp.where(flat, 1, jnp.maximum(abs(curvatures), least)))
    factor = scales[:, None] * matrix_times(found.free, axes) * reach[None]
    step = -matrix_times(factor, jnp.where(flat, 0, reach * slopes))
    inverse_curvature = jnp.max(reach) ** 2
    if work.stopped:
        root = axes / reach[None]
        matrix, forces = matrix_times(root, root.T), matrix_times(axes, jnp.where(flat, 0, slopes))
        step = _within_domain(point, found, matrix, forces, step, inverse_curvature)

    downward = curvatures < -resolution
    mix = jnp.where(jnp.any(downward), downward, tried) * random_signs(slopes, 0)
    direction = scales * matrix_times(found.free, matrix_times(axes, mix))
    sides = jnp.any(mix != 0) & setup.method.confirms
    resolved = 1 / jnp.min(jnp.where(abs(curvatures) > resolution, abs(curvatures), 1))
    new = work._replace(
        stage=first_of((~affordable, Stage.DONE), (sides, Stage.SIDES), otherwise=Stage.ASSESS),
        roots=roots,
        uneven=jnp.max(scales) > _EVEN * jnp.min(scales),
        sizes=sizes,
        vector=split_like(jnp.where(sides, direction, step), like),
        step=split_like(step, like),
        flat_part=split_like(-matrix_times(factor, (tried & ~flat) * reach * slopes), like),
        probe=work.probe._replace(
            inverse_curvature=resolved, trusted=affordable, flat=jnp.any(mix != 0)
        ),
        curvature=jnp.sum(jnp.where(downward, curvatures * mix * mix, 0)),
        impurity=resolution * resolved,
        finite=found.finite,
        products=work.products + size * affordable,
        measured=affordable,
        alone=jnp.sum(tried) == 1,
        factor=None if work.factor is None else scales[:, None] * axes * reach[None],
    )
    return new.with_evidence(finished=affordable)


def _within_domain(
    point: Point,
    found: dense.Balanced,
    matrix: jax.Array,
    forces: jax.Array,
    step: jax.Array,
    inverse_curvature: Any,
) -> jax.Array:
    """Hold each variable where a bound or an L1 penalty stops it, and solve for the others again.

    `matrix` is positive, and it and the `forces` are balanced. A damping that fades in each round
    lets the variables be stopped in about the order in which they arrive.
    """
    like, eye = point.x, jnp.eye(len(step), dtype=step.dtype)

    def cut(step: jax.Array, held: jax.Array) -> tuple[jax.Array, jax.Array]:
        reach, stops = distance.reachable(point, split_like(step, like))
        return join(reach), held | (dense.each_entry((flag * 1.0 for flag in stops), like) != 0)

    def body_fun(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, _, held, rounds = carry
        damped = matrix + eye * jnp.where(rounds < fading, _FADE ** rounds.astype(eye.dtype), 0)
        moves = jnp.where(held, cut(step, held)[0] / found.scales, 0)
        lower = jnp.linalg.cholesky(jnp.where(held[:, None] | held[None], eye, damped))
        right = jnp.where(held, moves, -forces - matrix_times(matrix, moves))
        new = found.scales * matrix_times(found.free, cho_solve((lower, True), right))
        new = jnp.where(jnp.isfinite(new), new, step)
        reached = cut(new, held)[1]
        # Once no more are stopped, those that the model pushes back inside are let go.
        pushed = new - held * found.scales * (forces + matrix_times(matrix, new / found.scales))
        settled = (rounds >= fading) & jnp.all(reached == held)
        return new, held, jnp.where(settled, held & cut(pushed, none)[1], reached), rounds + 1

    def cond_fun(carry: tuple[Any, ...]) -> jax.Array:
        _, held, wanted, rounds = carry
        changing = jnp.any(held != wanted) & (rounds < fading + len(step))
        return bounded & ((rounds <= fading) | changing)

    none = jnp.zeros_like(step, bool)
    bounded, fading = jnp.any(cut(step, none)[1]), -jnp.log(inverse_curvature) / np.log(_FADE)
    return flow.while_loop(cond_fun, body_fun, (step, none, none, jnp.int32(0)))[0]


def _real(leaf: jax.Array) -> jax.Array:
    """One scale for both parts of a complex number."""
    return jnp.maximum(leaf.real, leaf.imag) if leaf.dtype.kind == "c" else leaf
