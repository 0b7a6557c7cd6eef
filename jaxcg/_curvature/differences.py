"""Second derivatives of an objective that has only reverse mode, by central differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._problem.objective import Evaluation, Objective

_STEP_POWER = 1 / 3  # derived: of eps; it balances a central difference's errors
PRECISION_POWER = 1 - _STEP_POWER


def push(
    build: Callable[[Vector], Objective], data: Vector, x: Vector, roots: Vector
) -> Callable[[Vector, Vector], Evaluation]:
    """The change in an evaluation for changes in the objective's `data` and in x.

    It is a linear function that JAX can transpose, and its own derivative is NaN.
    """
    inputs, outputs = (data, x), jax.eval_shape(lambda: build(data).evaluate(x))
    blank = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), outputs)

    def floats(found: Evaluation) -> Evaluation:
        return found._replace(aux=tuple(leaf for leaf in found.aux if _is_inexact(leaf)))

    def forward(change: Any) -> Evaluation:
        d_data, d_x = change

        def at(step: jax.Array) -> Evaluation:
            moved = build(vectors.move(data, step, d_data))
            return floats(moved.evaluate(vectors.move(x, step, d_x)))

        steps = (step_along((a,), (b,), (abs(a),)) for a, b in zip(data, d_data, strict=True))
        return central(at, jnp.min(jnp.stack([step_along(x, d_x, roots), *steps])))

    def backward(weights: Evaluation) -> Any:
        def pulled(point: Vector, weights: Evaluation) -> Any:
            def outputs(data: Vector, point: Vector) -> Any:
                value, aux = build(data).value_and_aux(point)
                return value, tuple(filter(_is_inexact, aux))

            return jax.vjp(outputs, data, point)[1]((weights.value, weights.aux))

        # The mixed derivatives are symmetric, so the gradient's weights can move x.
        along, of_value = (
            vectors.conjugate(weights.g),
            floats(blank)._replace(value=blank.value + 1),
        )
        step = step_along(x, along, roots)
        bent = central(lambda t: pulled(vectors.move(x, t, along), of_value), step)
        return jax.tree.map(jnp.add, bent, pulled(x, weights))

    def linear(d_data: Vector, d_x: Vector) -> Evaluation:
        # Of JAX's primitives only a linear solve takes both directions as black boxes, under vmap.
        def zeros(tree: Any) -> Any:
            return jax.tree.map(jnp.zeros_like, tree)

        def tied(v: Any) -> Any:
            unknown = vectors.total(jnp.sum(_unknown_slope(a.real)) for a in (*data, *x))
            return jax.tree.map(lambda leaf: leaf * (1 + unknown).astype(leaf.dtype), v)

        tie = 0 * vectors.total(jnp.sum(leaf.real) for leaf in (*d_data, *d_x))
        given = jax.tree.map(lambda v: v + tie.astype(v.dtype), ((d_data, d_x), floats(blank)))
        found = jax.lax.custom_linear_solve(
            tied,
            given,
            solve=lambda _, v: (zeros(inputs), forward(v[0])),
            transpose_solve=lambda _, v: (backward(v[1]), zeros(v[1])),
        )[1]
        moving = iter(found.aux)
        aux = (
            next(moving) if _is_inexact(t) else np.zeros(t.shape, jax.dtypes.float0)
            for t in outputs.aux
        )
        return found._replace(aux=tuple(aux))

    return linear


def _is_inexact(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


@jax.custom_jvp
def _unknown_slope(v: jax.Array) -> jax.Array:
    return jnp.zeros_like(v)


_unknown_slope.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), np.nan * tangents[0]))


def step_along(x: Vector, v: Vector, roots: Vector, share: Any = None) -> jax.Array:
    """It moves x by a small share of its size, both plainly and in the units of `roots`.

    It is inf if v is zero.
    """

    def size(u: Vector) -> jax.Array:
        pairs = zip(u, roots, strict=True)
        return vectors.max_abs(tuple(jnp.where(r > 0, abs(a) / r, 0) for a, r in pairs))

    plain = jnp.where(vectors.max_abs(x) > 0, vectors.max_abs(x), 1) / vectors.max_abs(v)
    step = size(x) / size(v)
    share = usual_share(x) if share is None else share
    return share * jnp.where(step > 0, jnp.minimum(step, plain), plain)


def usual_share(x: Vector) -> float:
    return float(vectors.epsilon(x) ** _STEP_POWER)


def central(function: Callable[[jax.Array], Any], step: jax.Array) -> Any:
    step = jnp.where(step < jnp.inf, step, 1)
    both = jax.lax.map(function, jnp.stack([step, -step]))  # compiled once
    return jax.tree.map(lambda v: (v[0] - v[1]) / (2 * step).astype(v.dtype), both)
