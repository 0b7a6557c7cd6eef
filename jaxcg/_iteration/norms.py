"""The reductions that most passes can skip."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors, xla
from jaxcg._base.status import first_of
from jaxcg._iteration import tolerances
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Event, State

_SLACK = 1.05  # derived: room for the rounding of a recurrence for g.g


class Norms(NamedTuple):
    gradient: jax.Array  # of the reduced one; inf if skipped
    x_size: jax.Array  # the rest are 0 unless all were asked for
    x_g: jax.Array
    spread: jax.Array  # the sum of |x g|


def request(setup: Setup, state: State, event: Event, g_g: jax.Array) -> jax.Array:
    """0 for none of the norms, 1 for the gradient's, and 2 for all.

    A restart and a review of the rate need all. At other times g.g mostly rules out a stop.
    """
    order, size = setup.method.norm, vectors.size(state.x)
    tolerance = tolerances.threshold(setup, state.progress, state.value) * state.scale
    might_pass = jnp.sqrt(g_g) <= _SLACK * size ** max(0.5 - 1 / order, 0) * tolerance
    needed = event.arrived & (might_pass | (order < 0) | (state.history is not None))
    everything = event.restart | (event.arrived & state.is_under_review)
    return first_of((everything, 2), (needed, 1), otherwise=0)


def measure(setup: Setup, state: State, wanted: jax.Array) -> Norms:
    x, order, zero = state.x, setup.method.norm, jnp.zeros_like(state.scale)
    skipped = Norms(gradient=zero + jnp.inf, x_size=zero, x_g=zero, spread=zero)

    def gradient_alone() -> Norms:
        g = setup.domain.reduced_gradient(x, state.g)
        return skipped._replace(gradient=vectors.norm(g, order))

    def everything() -> Norms:
        g = setup.domain.reduced_gradient(x, state.g)
        terms = vectors.products(vectors.widen(x), g)
        x_g, spread = vectors.sums(terms, tuple(map(abs, terms)))
        x_g = spread if setup.domain.is_curved else x_g  # On a manifold x.g is zero.
        return Norms(vectors.norm(g, order), x_size=vectors.max_abs(x), x_g=x_g, spread=spread)

    branches = [lambda: skipped, gradient_alone, everything]
    return xla.switch(wanted, branches, entries=vectors.size(x))
