"""A diagonal preconditioner, estimated from Hessian-vector products.

It equilibrates the Hessian: it seeks the D for which every row of D^-1/2 H D^-1/2 has unit length
(Ruiz 2001), and measures those lengths with random products (Bradley and Murray 2011). Unlike an
estimate of H's own diagonal, a length is never negative, and once the rows are near balance the
noise from large entries no longer swamps the small ones.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks, flow, modes, vectors
from jaxcg._base.pytrees import split
from jaxcg._base.vectors import Vector
from jaxcg._objective import differences
from jaxcg._objective.hessian import has_forward_mode
from jaxcg._objective.objective import Objective, stage_objective
from jaxcg._precondition.learned.probing import mend, squared_sizes
from jaxcg._runtime.job import constant
from jaxcg._runtime.programs import programs_for

_PER_ROUND = 4  # tuned: products in each of the early rounds


@modes.shielded
def diagonal_preconditioner(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    samples: int = 64,
    floor: float = 1e-12,
    key: Any = 0,
) -> jax.tree_util.Partial:
    """Estimate the scale of each variable from the curvature at `x`, for `preconditioner=`.

    The estimate is always positive and finite, and it is exact for a diagonal Hessian. A variable
    whose curvature is zero or not finite gets the geometric mean of the others'. It works inside
    `jit`, and a solve given a new estimate compiles nothing.

    Example:
        scaling = jaxcg.diagonal_preconditioner(fun, x0)
        result = jaxcg.minimize(fun, x0, preconditioner=scaling)

    Args:
        fun, x, args, jac, has_aux: as for `minimize`. Where the gradient has no forward mode,
            the products are its differences.
        samples: how many Hessian-vector products to spend. One is enough if the Hessian is
            diagonal.
        floor: the least curvature allowed, as a share of the largest. Raise it if `x` lies where
            the objective is much flatter in some variables than it is near the minimum.
        key: a JAX random key, or an integer seed.
    """
    samples, floor = checks.whole("samples", samples, 1), checks.between("floor", floor, 0, 1)
    layout, unknowns, frozen = split(x)
    objective = stage_objective(
        fun, args, jac=jac, has_aux=has_aux, layout=layout, x=unknowns, frozen=frozen
    )
    inputs = *constant((objective, unknowns)), _as_key(key), np.int32(samples), floor
    weights = programs_for(objective).call(_inverse_diagonal, *inputs)
    return jax.tree_util.Partial(_apply, layout.build_sparse(weights))


def _apply(weights: Any, g: Any, x: Any) -> Any:
    return jax.tree.map(jnp.multiply, weights, g)


def _as_key(key: Any) -> jax.Array:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if not (isinstance(key, int) or (dtype is not None and dtype.kind in "iu")):
        raise TypeError(f"key must be a JAX random key or an integer, not {key!r:.100}.")
    return jax.random.wrap_key_data(key) if np.ndim(key) else jax.random.key(key)


def _inverse_diagonal(
    objective: Objective, x: Vector, key: jax.Array, samples: jax.Array, floor: jax.Array
) -> Vector:
    exact = has_forward_mode(objective, x)
    hessian = exact and jax.linearize(lambda x: objective.evaluate(x).g, x)[1]
    zeros = tuple(leaf.real for leaf in vectors.zeros_like(x))
    # A short round halves the imbalance, in logarithms. One long round then averages the noise.
    short_rounds = samples // (2 * _PER_ROUND)

    def balance(index: jax.Array, diagonal: Vector) -> Vector:
        roots = tuple(map(jnp.sqrt, diagonal))

        def measure(sample: jax.Array, sizes: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            probe = _random_like(jax.random.fold_in(key, sample), x)
            v, scales = tuple(map(jnp.divide, probe, roots)), tuple(1 / root for root in roots)
            v = vectors.cast_like(v, x)
            product = hessian(v) if hessian else differences.product(objective, x, v, scales)
            # hypot sums squares without overflow.
            return jax.tree.map(lambda size, v: jnp.hypot(size, abs(v)), sizes, (product, probe))

        first = index * _PER_ROUND
        last = jnp.where(index < short_rounds, first + _PER_ROUND, samples)
        sizes = flow.fori_loop(first, last, measure, (zeros, zeros))
        return _mend(
            jax.tree.map(lambda root, out, into: root * (out / into), roots, *sizes), floor
        )

    # A difference must not move a small variable wildly.
    first = tuple(leaf + 1 for leaf in zeros) if exact else tuple(1 / s for s in squared_sizes(x))
    return tuple(1 / leaf for leaf in flow.fori_loop(0, short_rounds + 1, balance, first))


def _random_like(key: jax.Array, x: Vector) -> Vector:
    """Random signs or phases. Their sizes vary a little, so that equal entries cannot cancel."""

    def leaf(key: jax.Array, like: jax.Array) -> jax.Array:
        dtype = vectors.scalar_dtype((like,))
        u = jax.random.uniform(key, like.shape, dtype, -1, 1)
        return jnp.exp(1j * np.pi * u) if like.dtype.kind == "c" else jnp.copysign(1, u) + u / 2

    return tuple(map(leaf, jax.random.split(key, len(x)), x))


def _mend(diagonal: Vector, floor: jax.Array) -> Vector:
    largest = vectors.max_abs(tuple(jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in diagonal))
    return mend(diagonal, least=floor * largest)
