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

from jaxcg._base import checks, modes, vectors
from jaxcg._base.vectors import Vector
from jaxcg._curvature.equilibration import equilibrate
from jaxcg._curvature.operator import HessianOperator
from jaxcg._curvature.probing import is_known, mend
from jaxcg._drive.job import constant
from jaxcg._drive.programs import programs_for
from jaxcg._problem.domains.base import Domain
from jaxcg._problem.objective import Objective, stage_objective
from jaxcg._problem.pytrees import split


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
    seed, eps = jax.random.bits(key, dtype="uint32").astype("int32"), vectors.epsilon(x)
    g = vectors.zeros_like(x)  # with no bounds and no manifold, only its type is read
    hessian = HessianOperator(objective=objective, domain=Domain(), x=x, g=g, eps=eps, seed=seed)
    found = equilibrate(hessian, least=samples, most=samples)
    pairs = zip(found.weights, found.rows, strict=True)
    diagonal = tuple(jnp.where(is_known(row), 1 / weight, 0) for weight, row in pairs)
    return tuple(1 / leaf for leaf in mend(diagonal, least=floor * vectors.max_abs(diagonal)))
