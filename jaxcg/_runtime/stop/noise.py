"""Whether what is left to gain is lost in the objective's own noise.

f is noisy if its change disagrees with the slopes at both ends of a short step. A gradient is
noisy if its change disagrees with the Hessian.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import flow, vectors, xla
from jaxcg._base.vectors import Vector, dot
from jaxcg._runtime.stop import distance as distances
from jaxcg._runtime.stop.distance import Survey
from jaxcg._runtime.stop.local import Local, longest

TRIALS = 5  # tuned: each takes a gradient, and perhaps a product
# All tuned.
_FIRST, _LONGER = 1 / 16, -3  # shares of Newton's step: the first, and each one of the last
_UNITS = 4  # of rounding in f
_NOISES = 8  # the most that may be left to gain; so few trials seldom meet the largest jump
_LEFT = 0.01  # and the largest share of |f|, or of its fall: else a wrong gradient would pass
_SLOPE_NOISES = 64  # the most that a slope may measure, in its changes over the shortest trial


def is_lost(local: Local, survey: Survey) -> tuple[jax.Array, jax.Array]:
    """That, and the noise in f."""
    setup, state, step = local.setup, local.state, survey.d
    most = local.allowed(_within_size(local, step), step)
    # A larger change is the shape of f: a long trial has crossed a ridge.
    credible = jnp.maximum(local.value, _LEFT * local.fallen)

    def once(index: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        noise, vague = carry
        length = (
            (_FIRST * jnp.minimum(most, 1) * _LONGER**index).astype(most.dtype).clip(-most, most)
        )
        point = setup.domain.retract(state.x, length, step)
        found = setup.evaluate(point, state.scale)
        moved = vectors.subtract(vectors.widen(point), vectors.widen(state.x))
        back = xla.unshared_difference(vectors.widen(point), vectors.widen(state.x))
        before, after = dot(state.g, moved), -dot(found.g, back)
        change = local.change_to(found.value) - setup.domain.penalty_change(state.x, point)
        beyond = abs(change - (before + after) / 2) - abs(before - after) / 2
        if products(survey):
            shift = setup.domain.bend(state.x, state.g, moved, vectors.subtract(found.g, state.g))
            error = setup.domain.tangential(state.x, vectors.subtract(shift, local.multiply(moved)))
            flags = zip(survey.near, local.g, error, strict=True)
            unclear = (near | (abs(g) <= _SLOPE_NOISES * abs(e)) for near, g, e in flags)
            vague |= (index == 0) & distances.everywhere(unclear)
        return jnp.where(beyond <= credible, jnp.maximum(noise, beyond), noise), vague

    rounding = _UNITS * float(jnp.finfo(setup.objective.value_dtype).eps) * local.value
    near = jnp.bool_(False) if products(survey) else survey.near
    noise, vague = flow.fori_loop(0, TRIALS, once, (rounding, near))
    # The last survey's sample counts too, if f has not fallen since.
    inquiry = state.monitor.inquiry
    noise = jnp.maximum(
        noise, (inquiry.value - state.value <= inquiry.noise) * inquiry.noise * state.scale
    )
    gain = -dot(local.g, step) / 2
    slight = gain <= _LEFT * jnp.maximum(local.value, local.fallen)
    return vague & slight & survey.sure & (gain <= _NOISES * noise), noise


def products(survey: Survey) -> int:
    """For each trial. There is no room to judge many variables one by one."""
    return int(isinstance(survey.near, tuple))


def cautious(local: Local, step: Vector) -> jax.Array:
    """The share of a step that moves no variable by more than the size of x."""
    return jnp.minimum(_within_size(local, step), 1)


def _within_size(local: Local, step: Vector) -> jax.Array:
    return jnp.where(local.size > 0, local.size, 1) / longest(step)
