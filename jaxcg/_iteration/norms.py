"""The reductions that most passes can skip. On a CPU a max norm costs more than an axpy."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors, xla
from jaxcg._base.status import first_of
from jaxcg._base.vectors import Vector
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Event, State

_SLACK = 1.05  # tuned: room for the rounding of a recurrence for g.g


class Norms(NamedTuple):
    gradient: jax.Array  # of the reduced one; inf if skipped, and 0 if only known to pass
    x_size: jax.Array  # the rest are 0 unless at a restart
    x_g: jax.Array
    spread: jax.Array  # the sum of |x g|


def measure(
    setup: Setup, state: State, event: Event, g_g: jax.Array, tolerance: jax.Array
) -> Norms:
    """In scaled units, as `tolerance` is."""
    x, order, zero = state.x, setup.method.norm, jnp.zeros_like(state.scale)
    skipped = Norms(gradient=zero + jnp.inf, x_size=zero, x_g=zero, spread=zero)

    def gradient_alone(exact: bool = state.history is not None) -> Norms:
        g = setup.domain.reduced_gradient(x, state.g)
        if order == math.inf and not exact:
            return skipped._replace(gradient=jnp.where(vectors.within(g, tolerance), zero, jnp.inf))
        return skipped._replace(gradient=vectors.norm(g, order))

    def for_restart() -> Norms:
        g = setup.domain.reduced_gradient(x, state.g)
        x_g, spread = extent(x, g)
        x_g = spread if setup.domain.is_curved else x_g  # which is zero on a manifold
        norm = vectors.norm(g, order)
        return Norms(gradient=norm, x_size=vectors.max_abs(x), x_g=x_g, spread=spread)

    # The 2-norm comes free, and mostly shows that the user's norm cannot pass.
    might_pass = jnp.sqrt(g_g) <= _SLACK * vectors.size(x) ** max(0.5 - 1 / order, 0) * tolerance
    needed = event.arrived & (might_pass | (order < 0) | (state.history is not None))
    branches: list[Any] = [lambda: skipped, gradient_alone, for_restart]
    if state.pace is not None:
        branches.append(functools.partial(gradient_alone, exact=True))
    reviewing = event.arrived & state.is_under_review
    which = first_of((event.restart, 2), (reviewing, 3), (needed, 1), otherwise=0)
    return xla.switch(jnp.minimum(which, len(branches) - 1), branches, entries=vectors.size(x))


def extent(x: Vector, g: Vector) -> tuple[jax.Array, jax.Array]:
    """x.g, and the same sum without cancellation."""
    x = vectors.widen(x)
    products = map(vectors.real_product, xla.unshared(x), g)
    return vectors.dot(x, g), vectors.total(xla.joinable_sum(abs(p)) for p in products)
