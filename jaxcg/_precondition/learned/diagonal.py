"""The scale of each variable, by equilibration with random products (Bradley and Murray 2011).

A round measures the rows' lengths in the Hessian as scaled so far, and divides by them, which
halves the imbalance in logarithms. Its two products agree on a true difference of scale and not on
their own noise, so their covariance says whether another round is worth its cost.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import flow, vectors
from jaxcg._base.signs import random_signs
from jaxcg._base.vectors import Vector
from jaxcg._precondition.learned import probing
from jaxcg._precondition.learned.probing import Site, mean

MOST_PRODUCTS = 16  # tuned
# All tuned. The first three are variances of the logarithms of the rows' lengths.
_EVEN = 0.5  # the variables need no scaling,
_BALANCED = 0.5  # or no more of it
_EXACT = 0.02  # the two products differ so little that the Hessian is as good as diagonal
_OUTLIER = 30  # a row this many times the usual length needs scaling, however few are like it
_LEVEL = 30  # and in an exhaustive search so does one that is this many times shorter
_SAMPLE = 20_000
_LEAST_LAST = 0.4  # a short row in the last round is mostly chance, and to trust it does harm


class Equilibration(NamedTuple):
    weights: Vector  # the inverse curvature
    logs: Vector  # of the root mean square of this round's products
    spent: jax.Array  # products
    closing: jax.Array  # the last round has two more products, to average the noise
    uneven: jax.Array  # if not, `weights` vary mostly by noise
    exhaustive: jax.Array  # no variable may be left out of balance, however few are like it
    going: jax.Array

    @classmethod
    def start(cls, site: Site, old: Vector, exhaustive: Any) -> "Equilibration":
        """It takes over the memory of the `old` weights, if there are any."""
        zeros = probing.real_zeros(old or site.x)
        return cls(
            weights=tuple(leaf + 1 for leaf in zeros),
            logs=tuple(leaf - jnp.inf for leaf in zeros),
            spent=jnp.int32(0),
            closing=jnp.bool_(False),
            uneven=jnp.bool_(True),
            exhaustive=exhaustive | jnp.bool_(False),
            going=jnp.bool_(True),
        )

    def probe(self, site: Site) -> Vector:
        seeds = (probing.seed_for(site, self.spent, i) for i in range(len(site.x)))
        pairs = zip(map(random_signs, site.g, seeds), self.weights, strict=True)
        return vectors.cast_like(tuple(z * jnp.sqrt(w) for z, w in pairs), site.g)

    def absorb(self, site: Site, probe: Vector, product: Vector) -> "Equilibration":
        rows = zip(product, probe, self.weights, strict=True)
        new = tuple(jnp.log(abs(out) * (w / abs(into))) for out, into, w in rows)
        spread = _Spread.of(self.logs, new)
        second, first_round = self.spent % 2 == 1, self.spent == 1
        even = first_round & (spread.covariance < _EVEN) & (spread.highest < math.log(_OUTLIER))
        even &= ~self.exhaustive
        level = ~self.exhaustive | (spread.furthest < math.log(_LEVEL))
        exact = second & (spread.noise < _EXACT) & ~self.closing & level
        last = ((spread.covariance < _BALANCED) & level) | (self.spent + 3 >= MOST_PRODUCTS)
        closing = self.closing | (second & last & ~first_round & ~exact)
        ended = even | exact | (second & self.closing)
        applied, held = ended | (second & ~closing), self.spent % 2 + 2 * self.closing

        def pool(old: jax.Array, new: jax.Array) -> jax.Array:
            share = 1 / (held + 1).astype(new.dtype)
            return jnp.logaddexp(2 * old + jnp.log1p(-share), 2 * new + jnp.log(share)) / 2

        def scaled(weights: jax.Array, log: jax.Array) -> jax.Array:
            # A row that is zero or not finite is taken to be like the others.
            log = jnp.where(jnp.isfinite(log), log, spread.centre.astype(log.dtype))
            log = jnp.where(closing, jnp.maximum(log, math.log(_LEAST_LAST)), log)
            return jnp.where(applied, probing.in_range(weights * jnp.exp(-log)), weights)

        logs = tuple(map(pool, self.logs, new))
        return Equilibration(
            weights=tuple(map(scaled, self.weights, logs)),
            logs=tuple(jnp.where(applied, -jnp.inf, log) for log in logs),
            spent=self.spent + 1,
            closing=closing,
            uneven=~even,
            exhaustive=self.exhaustive,
            going=~ended,
        )


def equilibrate(
    site: Site, multiply: Callable[[Vector, Vector], Vector], *, by_sizes: bool
) -> Equilibration:
    """Exhaustively, in one loop. `multiply` takes a probe and the weights so far.

    Differences must start `by_sizes`, or they would move a small variable wildly.
    """

    def once(scales: Equilibration) -> Equilibration:
        probe = scales.probe(site)
        return scales.absorb(site, probe, multiply(probe, scales.weights))

    start = Equilibration.start(site, (), exhaustive=True)
    if by_sizes:
        start = start._replace(weights=probing.squared_sizes(site.x))
    return flow.while_loop(lambda scales: scales.going, once, start)


class _Spread(NamedTuple):
    """Of the logarithms of two measurements of each row."""

    centre: jax.Array
    highest: jax.Array  # above the centre
    furthest: jax.Array  # from it, for the longer of the two
    covariance: jax.Array
    noise: jax.Array

    @classmethod
    def of(cls, first: Vector, second: Vector) -> "_Spread":
        highest = functools.reduce(
            jnp.maximum,
            (jnp.max(a + b, initial=-jnp.inf) for a, b in zip(first, second, strict=True)),
        )
        pairs = list(zip(_sample(first), _sample(second), strict=True))
        known = tuple(jnp.isfinite(a + b) for a, b in pairs)
        centre = mean(tuple(a + b for a, b in pairs), known) / 2
        longer = map(jnp.maximum, first, second)
        furthest = vectors.max_abs(tuple(jnp.where(jnp.isfinite(v), v - centre, 0) for v in longer))
        return cls(
            furthest=furthest,
            centre=centre,
            highest=highest / 2 - centre,
            covariance=mean(tuple((a - centre) * (b - centre) for a, b in pairs), known),
            noise=mean(tuple((a - b) ** 2 for a, b in pairs), known),
        )


def _sample(v: Vector) -> Vector:
    """Enough entries for a mean. XLA would store a whole vector for each that is taken."""
    if vectors.is_sharded(v) or (stride := vectors.size(v) // _SAMPLE) < 2:
        return v
    return tuple(leaf.ravel()[:: stride // 6 * 6 + 1] for leaf in v)  # through all components
