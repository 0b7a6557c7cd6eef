"""The curvature of few variables: the whole Hessian, or proof that the BFGS matrix inverts it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import flow, vectors
from jaxcg._base.status import Status
from jaxcg._base.vectors import Vector, dot, join, matrix_times, split_like
from jaxcg._objective.hessian import STEP_POWER
from jaxcg._precondition.learned import probing
from jaxcg._precondition.rescalable import Rescalable
from jaxcg._runtime.stop import distance as distances
from jaxcg._runtime.stop.distance import Distance, Survey
from jaxcg._runtime.stop.local import Local, longest

# All tuned.
_UNSEEN = 1e-3  # a sounding must leave less than this share of its squared forces,
_LONGEST = 12  # and may take so many products to do so
_MARGIN = 2  # the Hessian may be this much softer than along the sounding's directions
_BALANCINGS = 8  # only a Hessian that is not positive needs any
_FLAT_UNITS = 8  # of rounding in the balanced Hessian, within which a curvature is zero
_NOISE_UNITS, _FLOOR_UNITS = 32, 2  # of rounding in x
_F_SHARE = 0.01  # f must be within this share of its least value,
_SHED = float(np.finfo(np.float32).eps) ** 2  # or within this share of its fall so far
_BLURRED = 0.05  # from this condition number times eps, x's rounding hides the least curvature
_GROWN, _ALONG = 100, 0.5  # x is astray if it has grown so, with this share in flat directions
_EVEN = 1e4  # a condition number up to this needs no scaling
_NOISY_SHARE = 0.01  # of a variable's size, for a difference on a noisy objective, and of f
_LOST_POWER = 1.4  # of eps: a difference that bends f less than this was lost to rounding


class _Sounding(NamedTuple):
    """Linear CG from random forces, in a metric where the Hessian should be near the identity.

    The part of the residual along a flat or falling direction cannot shrink. So if the residual
    does, there is no such direction.
    """

    residual: Vector
    d: Vector
    share: jax.Array  # of the first squared residual
    softness: jax.Array  # the largest inverse curvature along a direction
    falling: jax.Array  # the curvature along `d` if that is negative, and else 0
    products: jax.Array


def glance(local: Local, most: Any, steps: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Whether x is settled, whether to look more closely, and the products spent.

    Given fewer products than the usual `steps`, it asks for less.
    """
    like, free = local.state.g, _free(local)
    eye = jnp.eye(len(free), dtype=vectors.scalar_dtype(like))
    inverse = eye
    if isinstance(local.setup.preconditioner, Rescalable):
        inverse = local.state.preconditioner.matrix()
    inverse, across = _completed(local, inverse)
    factor = jnp.linalg.cholesky(jnp.where(free[:, None] & free[None], inverse, eye))

    def bend(v: Vector) -> Vector:
        step = matrix_times(factor, join(v))
        bent = join(local.site.free(local.multiply(split_like(step, like))))
        return split_like(matrix_times(bent + across(step), factor), like)

    goal = _UNSEEN ** (most.astype(eye.dtype) / steps)
    longest = jnp.maximum(local.affordable(min(_LONGEST, len(free))), most)
    sounding = _sound(local, bend, lambda s: s.products < jnp.where(s.share > goal, longest, most))
    # No variable is further off than this, however the Hessian differs from that matrix.
    spread = jnp.sqrt(_MARGIN * sounding.softness) * free * jax.vmap(_length)(factor)
    energy = jnp.sqrt(_MARGIN * sounding.softness) * _length(matrix_times(join(local.g), factor))
    distance = _distance(local, left=spread * energy, energy=energy, roots=1 / spread)
    proved = sounding.share <= goal
    if vectors.is_half(local.setup.method.eps):  # see `_BLURRED`
        proved &= local.state.monitor.inquiry.passed
    return proved & distances.is_settled(local, distance), ~proved, sounding.products


def survey(local: Local) -> Survey:
    like, free, g = local.state.g, _free(local), join(local.g)
    sizes, units = abs(join(local.state.x)), _units(local)
    hessian, products = _measure(local, sizes)
    hessian, _ = _completed(local, hessian)
    known = jnp.isfinite(hessian)
    coupled = (free[:, None] & free[None]) | np.eye(len(g), dtype=bool)
    scales, balanced = _balance(local, jnp.where(known & known.T & coupled, hessian, 0), free)
    curvatures, axes = jnp.linalg.eigh(balanced)
    precision = local.setup.method.eps if local.exact else math.sqrt(local.setup.method.eps)
    flat = _FLAT_UNITS * precision * jnp.max(abs(curvatures))

    # Along a flat direction a slope that is only rounding error promises nothing.
    blind = ~jnp.all(known | ~coupled | ~free[:, None], 1)
    slopes, extent = matrix_times(jnp.where(blind, 0, scales * g), axes), sizes / scales
    rounding = matrix_times(matrix_times(abs(balanced), units * extent), abs(axes))
    enough = jnp.maximum(_F_SHARE * local.value, _SHED * local.fallen)
    enough = jnp.maximum(enough, jnp.sum((_FLOOR_UNITS * units * extent) ** 2))
    idle = (abs(curvatures) <= flat) & (abs(slopes) <= _NOISE_UNITS * rounding)
    idle &= abs(slopes) * _length(extent) <= enough
    passed = local.state.monitor.inquiry.passed
    if vectors.is_half(local.setup.method.eps):  # even a mild valley would seem flat
        idle &= passed

    reach = jax.lax.rsqrt(jnp.where(idle, 1, jnp.maximum(abs(curvatures), flat)))
    factor, forces = scales[:, None] * axes * reach[None], jnp.where(idle, 0, reach * slopes)
    step, energy = -matrix_times(factor, forces), _length(forces)
    distance = _distance(local, left=abs(step), energy=energy, roots=1 / scales)
    left = distances.reachable(local, distance.left, split_like(step, like))
    own = tuple(map(jnp.multiply, distance.left, distance.roots))
    moving = ~_flags(distances.drowning(local.state.x, distance.left, own), like)

    condition = jnp.max(reach) ** 2 * jnp.max(abs(curvatures))
    easy, sharp = condition <= _EVEN, condition * local.setup.method.eps <= _BLURRED
    fits = (passed & easy) | ((passed | sharp) & (energy**2 / 2 <= enough))
    distance = distance._replace(left=left)
    settled = fits & distances.is_settled(local, distance)
    # Along a direction whose curvature is lost to rounding, only the slope bounds the gain.
    bounded = jnp.all((abs(curvatures) > flat) | (abs(slopes) * _length(extent) <= enough))
    # Off the very minimum, a curved valley that is level bends by the slope over its radius.
    bent = jnp.fmin(_NOISE_UNITS * _length(slopes) / _length(extent), 1) * jnp.any(g != 0)
    start = local.state.monitor.start_size
    grown = jnp.where(sizes > start, join(local.state.x) / scales, 0)
    level = _length(matrix_times(grown, axes) * (abs(curvatures) <= flat)) > _ALONG * _length(grown)
    return Survey(
        astray=level & (jnp.max(sizes) > _GROWN * start) & (start > 0),
        settled=settled,
        nearly=fits & distances.is_nearly_settled(local, distance),
        near=distances.is_near(local, distance, distances.WITHIN_NOISE),
        d=split_like(free * jnp.where(settled, scales * axes[:, 0], moving * step), like),
        falling=jnp.where(settled & (curvatures[0] < -jnp.maximum(flat, bent)), curvatures[0], 0),
        energy=energy,
        left=vectors.max_abs(left),
        blind=jnp.any(blind),
        sure=bounded & sharp,
        uneven=condition * (jnp.max(scales) / jnp.min(scales)) ** 2 > _EVEN,
        products=products,
        factor=moving[:, None] * factor,
    )


def _completed(local: Local, matrix: jax.Array) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    """A matrix as it acts along the manifolds, made as large across them so that it is regular.

    With it comes the inverse of that second part.
    """
    domain, like = local.setup.domain, local.state.g
    if not domain.is_curved:
        return matrix, lambda _: 0
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    along = jax.vmap(lambda v: join(domain.tangential(local.state.x, split_like(v, like))))(eye)
    matrix = matrix_times(along, matrix_times(matrix, along))
    sizes = _each_entry(domain.pooled(tuple(map(abs, split_like(jnp.diag(matrix), like)))), like)
    sizes = jnp.where(sizes > 0, sizes, 1)
    return matrix + sizes[:, None] * (eye - along), lambda v: matrix_times(eye - along, v) / sizes


def _sound(
    local: Local, bend: Callable[[Vector], Vector], wanted: Callable[[_Sounding], Any]
) -> _Sounding:
    """While another product is `wanted`. `bend` is the Hessian in that metric."""
    first = tuple(z * abs(z) ** 2 for z in local.signs(-1))  # equal sizes would be a symmetry
    total, zero = dot(first, first), jnp.zeros_like(local.state.scale)

    def going(s: _Sounding) -> jax.Array:
        return wanted(s) & (s.share > local.setup.method.eps) & (s.falling == 0)

    def once(s: _Sounding) -> _Sounding:
        bent = bend(s.d)
        d_d, curvature = dot(s.d, s.d), dot(s.d, bent)
        falls = curvature < -(local.setup.method.eps**0.5) * d_d
        residual = vectors.move(s.residual, -s.share * total / curvature, bent)
        share = jnp.where(curvature > 0, dot(residual, residual) / total, jnp.nan)
        return _Sounding(
            residual=residual,
            d=vectors.select(falls, s.d, vectors.move(residual, share / s.share, s.d)),
            share=share,
            softness=jnp.maximum(s.softness, d_d / curvature),
            falling=jnp.where(falls, curvature, 0),
            products=s.products + 1,
        )

    start = _Sounding(
        residual=first,
        d=first,
        share=zero + (total > 0),
        softness=zero,
        falling=zero,
        products=jnp.int32(0),
    )
    return flow.while_loop(going, once, start)


def _measure(local: Local, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A difference moves a variable by a share of its own size or, if that is lost, of x's."""
    like, count = local.state.g, len(sizes)
    eps = local.setup.method.eps
    # A search that fails far above the rounding floor shows noise, which a short step magnifies.
    noisy = local.state.monitor.inquiry.ending == Status.LINE_SEARCH_FAILED
    longer = jnp.where(noisy, _NOISY_SHARE / eps**STEP_POWER, 1).astype(sizes.dtype)
    lost = eps**_LOST_POWER * jnp.maximum(local.value, local.fallen)
    lost = jnp.where(noisy, _NOISY_SHARE * local.value, lost)

    def column(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        hessian, index, again, products = carry
        size = jnp.where(again | (sizes[index] == 0), local.size, sizes[index])
        axis = split_like(jnp.arange(count) == index, like)
        if not local.exact:
            axis = _inwards(local, axis, size)
        bent = join(local.multiply(axis, longer * size)) * join(axis)[index]
        step = longer * size * eps**STEP_POWER
        again = (not local.exact) & (size < local.size) & (abs(bent[index]) * step * step <= lost)
        return hessian.at[index].set(bent), index + ~again, again, products + 1

    zero = jnp.int32(0)
    start = jnp.zeros((count, count), sizes.dtype), zero, jnp.bool_(False), zero
    hessian, _, _, products = flow.while_loop(lambda c: c[1] < count, column, start)
    return hessian, products


def _inwards(local: Local, axis: Vector, size: jax.Array) -> Vector:
    """The axis or its opposite, whichever has more room before a bound."""
    x, domain, step = local.state.x, local.setup.domain, jnp.where(size > 0, size, 1)
    ahead, behind = (_length(join(domain.retract(x, t, axis)) - join(x)) for t in (step, -step))
    return vectors.scale(jnp.where(behind > ahead, -1, 1), axis)


def _balance(local: Local, hessian: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Scales that bring each row's largest entry to one (Ruiz 2001), and the Hessian in them."""
    sizes, g = abs(join(local.state.x)), abs(join(local.state.g))
    sizes = jnp.where(sizes > 0, sizes, jnp.where(local.size > 0, local.size, 1))
    diagonal = abs(jnp.diag(hessian))
    # With no curvature, a variable is given the one that would move it by its own size.
    (diagonal,) = probing.mend((jnp.where(diagonal > 0, diagonal, g / sizes),))

    def scaled(scales: jax.Array) -> jax.Array:
        half = hessian * scales[:, None] * scales[None] / 2
        return half + half.T

    def once(_: Any, scales: jax.Array) -> jax.Array:
        return scales * jax.lax.rsqrt(jnp.maximum(jnp.max(abs(scaled(scales)), 1), 1))

    scales = flow.fori_loop(0, _BALANCINGS, once, jax.lax.rsqrt(diagonal))
    alone = ~free | jnp.all(hessian == 0, 1)
    return scales, jnp.where(jnp.diag(alone), 1, scaled(scales))


def _distance(local: Local, *, left: Any, energy: jax.Array, roots: Any) -> Distance:
    like = local.state.g
    left, roots = (tuple(map(abs, split_like(v, like))) for v in (left, roots))
    own = [longest((abs(x) * root,)) for x, root in zip(local.state.x, roots, strict=True)]
    return Distance(left=left, energy=(energy,) * len(like), roots=roots, own=own)


def _length(v: jax.Array) -> jax.Array:
    return vectors.norm((v,))


def _each_entry(parts: Any, like: Vector) -> jax.Array:
    """In the order of `join`, where a complex number has two."""
    pairs = zip(parts, like, strict=True)
    return join(
        tuple(jnp.full_like(v, p * (1 + 1j if v.dtype.kind == "c" else 1)) for p, v in pairs)
    )


def _flags(flags: Vector, like: Vector) -> jax.Array:
    return _each_entry((flag * 1.0 for flag in flags), like) != 0


def _free(local: Local) -> jax.Array:
    like = local.state.g
    return join(local.site.unheld(split_like(jnp.ones(vectors.size(like)), like))) != 0


def _units(local: Local) -> jax.Array:
    return _each_entry(distances.units(local), local.state.g)
