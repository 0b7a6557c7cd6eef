"""The curvature of many variables, from the lengths of the Hessian's rows in random products.

It holds two vectors at most, beside a product, so that the lean solver stays within its six.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import flow, vectors, xla
from jaxcg._base.vectors import Vector, dot, times
from jaxcg._precondition.learned import probing
from jaxcg._runtime.stop import distance as distances
from jaxcg._runtime.stop.distance import Distance, Survey
from jaxcg._runtime.stop.local import Local, longest

# All tuned.
_BALANCINGS, _SAMPLES = 7, 6  # rounds of two products, and products after them
_TRUSTED = 100  # a row is taken for its variable's curvature within this factor of the longest
_EVEN = 1000  # curvatures within this factor need no scaling

_FOR_SADDLE = 2  # derived: products
MOST_PRODUCTS = 2 * _BALANCINGS + _SAMPLES + _FOR_SADDLE


class _Rows(NamedTuple):
    """Of the Hessian, with each variable in units of its `scales`."""

    scales: Any  # empty for the user's units
    lengths: Vector  # the longest sample of each, so a length is short by chance ever more rarely
    settled: jax.Array
    products: jax.Array


def glance(local: Local, most: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Whether x is settled, whether to look more closely, and the products spent."""
    spare = most > _FOR_SADDLE
    falls = _falling(local, (), spare)[1] < 0
    rows = _sample(local, (), jnp.where(falls, 0, most - spare * _FOR_SADDLE), balancings=0)
    odd = falls | _is_blind(rows)
    doubtful = odd | _is_uneven(local, rows.lengths)
    return rows.settled & ~odd, doubtful, spare * _FOR_SADDLE + rows.products


def survey(local: Local) -> Survey:
    """Balance the rows as `diagonal.Equilibration` does, but only until x proves settled."""
    scales = tuple(leaf + 1 for leaf in probing.real_zeros(local.state.x))
    if not local.exact:  # a difference must not move a small variable wildly
        scales = tuple(map(jnp.sqrt, probing.squared_sizes(local.state.x)))
    rows = _sample(local, scales, 2 * _BALANCINGS + _SAMPLES, balancings=_BALANCINGS)

    def distance(use: int) -> Distance:
        """Each use has its own, since XLA would store what two of them read."""
        return _distance(local.after(use), xla.apart((rows, use))[0])

    near = distances.everywhere(distances.is_near(local, distance(1), distances.WITHIN_NOISE))
    # The step is for the variables that need one.
    done = distances.is_near(local, distance(2))
    scales = tuple(jnp.where(flag & ~near, 0, s) for flag, s in zip(done, rows.scales, strict=True))
    found = Survey(
        settled=rows.settled,
        nearly=distances.is_nearly_settled(local, distance(3)),
        near=near,
        d=(),
        falling=None,
        energy=longest(distance(4).energy),
        left=longest(distance(5).left),
        blind=_is_blind(rows),
        sure=True,
        uneven=_is_uneven(local, rows.scales, _EVEN**0.5),
        products=rows.products + rows.settled * _FOR_SADDLE,
    )
    found, scales = xla.apart((found, scales))
    lowest, curvature = _falling(local, scales, rows.settled)
    newton = vectors.scale(-1, times(scales, times(scales, local.g)))
    return found._replace(d=vectors.select(rows.settled, lowest, newton), falling=curvature)


def _falling(local: Local, scales: Any, wanted: Any) -> tuple[Vector, jax.Array]:
    """A direction in the plane of a random vector and its product, and d.Hd if that is negative."""

    def once(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        v, count, unit, z_h_z, _, _ = carry
        bent = _bend(local.after(count), scales, v)
        v_v, v_h_v, first = dot(v, v), dot(v, bent), count == 0
        unit = jnp.where(first, longest(bent), unit)
        kept = xla.after(first, jnp.nan_to_num(v_v + v_h_v))
        w = vectors.select(kept, vectors.scale(1 / jnp.where(unit > 0, unit, 1), bent), v)
        return w, count + 1, unit, jnp.where(first, v_h_v, z_h_z), v_v, v_h_v

    zero = jnp.zeros_like(local.state.scale)
    start = local.after(wanted).signs(-1), jnp.int32(0), zero, zero, zero, zero
    w, count, unit, z_h_z, w_w, w_h_w = flow.while_loop(
        lambda carry: wanted & (carry[1] < _FOR_SADDLE), once, start
    )
    z_w = z_h_z / unit
    # z itself if it falls, and else the direction in that plane that is conjugate to it.
    share = jnp.where(z_w > 0, z_w / w_w, -1)
    curvature = unit * (z_w - 2 * share * w_w) + share * share * w_h_w
    share, curvature = vectors.select(z_w < 0, (zero, unit * z_w), (share, curvature))
    clearly = curvature < -(local.setup.method.eps**0.5) * unit * w_w
    d = times(scales, vectors.move(local.after(count).signs(-1), -share, w))
    return d, jnp.where(clearly, curvature, 0)


def _distance(local: Local, rows: _Rows) -> Distance:
    """A short row may be all coupling to a stiffer variable. Its own curvature is then at least
    its square over the longest row, if the Hessian is positive."""
    scales = rows.scales or (1.0,) * len(rows.lengths)
    trusted = longest(rows.lengths) / _TRUSTED

    def root(scale: Any, row: jax.Array) -> jax.Array:
        least = jnp.sqrt(row * jnp.minimum(row / trusted, 1))
        return jnp.where(row < jnp.inf, jnp.where(row > 0, least, 0) / scale, jnp.inf).astype(
            row.dtype
        )

    def own(x: jax.Array, scale: Any, row: jax.Array) -> jax.Array:
        return (abs(x) / scale) ** 2 * row * jnp.minimum(row * (1 / trusted), 1)

    roots, slopes = tuple(map(root, scales, rows.lengths)), tuple(map(abs, local.g))
    newton = tuple(jnp.where(g > 0, g / r / r, 0) for g, r in zip(slopes, roots, strict=True))
    left = distances.reachable(local, newton)
    parts = zip(vectors.widen(local.state.x), scales, rows.lengths, strict=True)
    return Distance(
        left=left,
        energy=tuple(jnp.sqrt(g) * jnp.sqrt(far) for g, far in zip(slopes, left, strict=True)),
        roots=roots,
        own=[jnp.sqrt(longest((own(*part),))) for part in parts],
    )


def _is_blind(rows: _Rows) -> jax.Array:
    return ~distances.everywhere(map(jnp.isfinite, rows.lengths))


def _is_uneven(local: Local, sizes: Vector, factor: float = _EVEN) -> jax.Array:
    least = longest(sizes) / factor
    pairs = zip(sizes, local.g, strict=True)
    return ~distances.everywhere((size >= least) | (g == 0) for size, g in pairs)


def _bend(local: Local, scales: Any, v: Vector) -> Vector:
    return times(scales, local.site.free(local.multiply(times(scales, v))))


def _sample(local: Local, scales: Any, most: Any, *, balancings: int) -> _Rows:
    def balanced(rows: _Rows) -> _Rows:
        """The last round only shortens rows, since one may be short by chance."""
        rounds = rows.products // 2
        due = (rows.products % 2 == 0) & (rounds > 0) & (rounds <= balancings)
        least = jnp.where(rounds == balancings, 1, 0)

        def leaf(scale: jax.Array, row: jax.Array) -> jax.Array:
            new = scale * jax.lax.rsqrt(jnp.maximum(row, least))
            return jnp.where(due & probing.is_known(new), new, scale)

        scales = tuple(map(leaf, rows.scales, rows.lengths))
        return rows._replace(
            scales=scales, lengths=tuple(jnp.where(due, 0, v) for v in rows.lengths)
        )

    def once(rows: _Rows) -> _Rows:
        rows = balanced(rows) if balancings else rows
        here = local.after(rows.products)
        bent = _bend(here, rows.scales, here.signs(rows.products))
        sizes = here.setup.domain.stiffened(here.state.x, tuple(map(abs, bent)))
        lengths = tuple(map(jnp.maximum, rows.lengths, sizes))
        rows = rows._replace(lengths=lengths, products=rows.products + 1)
        return rows._replace(settled=distances.is_settled(here, _distance(here, rows)))

    zeros = probing.real_zeros(local.after(most).state.x)
    start = _Rows(scales=scales, lengths=zeros, settled=jnp.bool_(False), products=jnp.int32(0))
    return flow.while_loop(lambda rows: ~rows.settled & (rows.products < most), once, start)
