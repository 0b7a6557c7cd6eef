"""Leaving a stationary point along a direction of negative curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import flow
from jaxcg._base.vectors import Vector, dot
from jaxcg._runtime.stop.local import Local, longest

MOST_TRIALS = 12  # tuned: values of f, on both sides by turns
# All tuned.
_FIRST_SHARE = 0.1  # of the size of x, or of the distance over which f would fall by its own size
_CLEAR = 16  # a trial must promise this many times the noise in f
_KEPT = 0.1  # and must keep this share of the promise


class Escape(NamedTuple):
    step: jax.Array  # along the direction, of either sign; 0 if f did not fall
    fall: jax.Array
    trials: jax.Array


def escape(local: Local, d: Vector, curvature: jax.Array) -> Escape:
    """`curvature` is d.Hd, or 0 for no attempt."""
    setup, state = local.setup, local.state
    noise, bend = setup.method.noise * local.value, -curvature / 2
    by_x, by_f = local.size / longest(d), jnp.sqrt(local.value / bend)
    first = jnp.fmin(*(jnp.where(step > 0, step, jnp.nan) for step in (by_x, by_f)))
    first = _FIRST_SHARE * jnp.where(first > 0, first, 1 / longest(d))
    first = local.allowed(jnp.maximum(first, 2 * jnp.sqrt(_CLEAR * noise / bend)), d)
    downhill = jnp.where(dot(local.g, d) > 0, -first, first)

    def planned(trials: jax.Array) -> jax.Array:
        """Each pair is shorter than the last by a factor that grows."""
        pair = (trials // 2).astype(first.dtype)
        return jnp.where(trials % 2 == 0, downhill, -downhill) * jnp.exp2(-pair * (pair + 1))

    def going(last: Escape) -> Any:
        promising = bend * planned(last.trials) ** 2 > _CLEAR * noise
        return (last.step == 0) & (last.trials < MOST_TRIALS) & promising

    def once(last: Escape) -> Escape:
        step = planned(last.trials)
        fall = -local.change_to(setup.value(setup.domain.retract(state.x, step, d)))
        kept = (fall > _KEPT * bend * step * step) & (fall < jnp.inf)
        step, fall = jnp.where(kept, step, 0), jnp.where(kept, fall, 0)
        return Escape(step=step, fall=fall, trials=last.trials + 1)

    zero = jnp.zeros_like(first)
    return flow.while_loop(going, once, Escape(step=zero, fall=zero, trials=jnp.int32(0)))
