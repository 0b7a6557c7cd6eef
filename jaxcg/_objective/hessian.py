"""Hessian-vector products: by forward mode where the objective has it, and else by differences."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._domain.base import Domain
from jaxcg._objective.inspection import equations
from jaxcg._objective.objective import Objective

# Tuned: the power of eps that a difference moves x by. It is a little above the root that would
# balance the errors, since a gradient's rounding error is that of its largest terms.
STEP_POWER = 0.4


def product(objective: Objective, x: Vector, scale: Any, v: Vector) -> Vector:
    def gradient(x: Vector) -> Vector:
        return objective.evaluate(x, scale).g

    return jax.jvp(gradient, (x,), (vectors.cast_like(v, x),))[1]


def has_forward_mode(objective: Objective, x: Vector) -> bool:
    """A callback or a `custom_vjp` may lack it. The answer is kept with the trace."""
    facts = (objective.jac or objective.fun).trace.facts
    if "forward mode" not in facts:
        try:
            traced = jax.make_jaxpr(functools.partial(product, scale=1.0))(objective, x, v=x)
            names = {equation.primitive.name for equation in equations(traced.jaxpr)}
            facts["forward mode"] = "custom_lin" not in names  # which fails only when it is run
        except (TypeError, ValueError, NotImplementedError):
            facts["forward mode"] = False
    return facts["forward mode"]


def beside(
    domain: Domain, x: Vector, v: Vector, longest: Any = None, size: Any = None, *, eps: float
) -> tuple[Vector, jax.Array]:
    """The point for a difference along v, and the step that leads there."""
    size = vectors.max_abs(x) if size is None else size
    length = eps**STEP_POWER * jnp.where(size > 0, size, 1)
    step = (length if longest is None else jnp.minimum(length, longest)) / domain.stride(v)
    step = jnp.where(jnp.isfinite(step), step, 1)
    return domain.retract(x, step, v), step


def difference(g: Vector, moved_g: Vector, step: jax.Array) -> Vector:
    return vectors.scale(1 / step, vectors.subtract(moved_g, g))
