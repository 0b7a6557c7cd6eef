"""The inverse Hessian at a minimum, for standard errors and Laplace's approximation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from jaxcg._base import checks, modes, vectors
from jaxcg._base.pytrees import Layout, split
from jaxcg._base.signs import random_signs
from jaxcg._base.vectors import Vector, join, split_like
from jaxcg._objective.objective import Objective, stage_objective
from jaxcg._precondition.learned.probing import off_zero
from jaxcg._runtime.curvature import Curvature
from jaxcg._runtime.programs import programs_for

MOST_DENSE = 5000  # tuned: unknowns; in float64 each square array then takes 200 MB
_BLURRED = 0.02  # tuned: from this condition number times the precision, it may as well be singular


@modes.shielded
def inverse_hessian(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
) -> "InverseHessian":
    """The inverse of f's Hessian at x, as an operator with `matvec`, `diagonal` and `todense`.

    If f is a negative log-likelihood or log-posterior and x its minimum, that is the covariance of
    the estimate. The variables' units do not matter. Where the Hessian is not positive definite, or
    is too near singular for the precision, every entry of every answer is NaN. It works inside
    `jit` and `vmap`.

    Example:
        covariance = jaxcg.inverse_hessian(fun, result.x, args)
        errors = jax.tree.map(jnp.sqrt, covariance.diagonal())

    Args:
        fun, x, args, jac, has_aux: as for `minimize`. Where the gradient has no forward mode,
            the Hessian comes from its differences.
    """
    layout, unknowns, frozen = split(x)
    objective = stage_objective(
        fun, args, jac=jac, has_aux=has_aux, layout=layout, x=unknowns, frozen=frozen
    )
    return InverseHessian(_objective=objective, _x=unknowns, _layout=layout)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class InverseHessian:
    """A pytree. A complex number counts as two unknowns: its real part, then its imaginary one."""

    _objective: Objective
    _x: Vector
    _layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return (vectors.size(self._x),) * 2

    @modes.shielded
    def matvec(self, v: Any) -> Any:
        """Its product with a pytree like x, by linear CG, in memory linear in x's size."""
        b = self._layout.take("v", v, self._x)
        return self._layout.build_sparse(self._call(_product, self._call_once(_certify), b))

    __matmul__ = matvec

    @modes.shielded
    def diagonal(self) -> Any:
        """The variances, as a pytree like x. It takes up to 5,000 unknowns."""
        return self._layout.build_sparse(split_like(jnp.diag(self._dense("diagonal")), self._x))

    @modes.shielded
    def todense(self) -> jax.Array:
        """The matrix, in the order of x's flattened leaves. It takes up to 5,000 unknowns."""
        return self._dense("todense")

    def __repr__(self) -> str:
        return f"InverseHessian(shape={self.shape})"

    def _dense(self, name: str) -> jax.Array:
        if self.shape[0] > MOST_DENSE:
            raise ValueError(
                f"{name}() needs the whole matrix, and x has {self.shape[0]:,} unknowns, but the "
                f"limit is {MOST_DENSE:,}. matvec of a unit vector gives one column at any size."
            )
        return self._call_once(_matrix)[0]

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        return programs_for(self._objective).call(function, self._objective, self._x, *args)

    def _call_once(self, function: Callable[..., tuple[Any, jax.Array]]) -> tuple[Any, jax.Array]:
        """It gives its work, and whether the Hessian proved positive. Tracers cannot be kept."""
        kept = vars(self).setdefault("_kept", {})
        found = kept.get(function) or self._call(function)
        if function not in kept and not checks.is_traced(found):
            kept[function] = found
            if not found[1]:
                checks.warn(
                    "The Hessian at x is not positive definite, or too near singular for this "
                    "precision, so its inverse is NaN. Check that x is a minimum, and that the "
                    "data determine every variable."
                )
        return found


def _certify(objective: Objective, x: Vector) -> tuple[Vector, jax.Array]:
    """CG cannot solve for random forces unless every curvature is positive."""
    curvature = Curvature.at(*jax.lax.stop_gradient((objective, off_zero(x))))
    parts = vectors.real_parts(vectors.widen(x))
    signs = vectors.from_real_parts(tuple(random_signs(p, -1 - i) for i, p in enumerate(parts)), x)
    solved = curvature.solve(tuple(map(jnp.divide, signs, curvature.roots)))
    return curvature.roots, jnp.isfinite(vectors.max_abs(solved))


def _product(objective: Objective, x: Vector, known: tuple[Vector, jax.Array], b: Vector) -> Vector:
    roots, positive = known
    solved = Curvature(objective=objective, x=off_zero(x), roots=roots).solve(vectors.widen(b))
    return vectors.cast_like(vectors.scale(jnp.where(positive, 1, jnp.nan), solved), x)


def _matrix(objective: Objective, x: Vector) -> tuple[jax.Array, jax.Array]:
    curvature, like, size = Curvature.at(objective, off_zero(x)), vectors.widen(x), vectors.size(x)
    multiply = curvature.operator()

    def column(index: jax.Array) -> jax.Array:
        axis = split_like(jnp.arange(size) == index, like)
        axis = tuple(map(jnp.add, vectors.zeros_like(x), axis))  # sharded as x is
        return join(tuple(map(_gathered, multiply(axis))))

    hessian = jax.lax.map(column, jnp.arange(size))
    scales = jax.lax.rsqrt(jnp.diag(hessian))
    half = hessian * scales[:, None] * scales[None] / 2
    balanced, eye = half + half.T, jnp.eye(size, dtype=half.dtype)
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(balanced), True), eye)
    positive = _norm(balanced) * _norm(inverse) * curvature.precision <= _BLURRED
    return jnp.where(positive, inverse * scales[:, None] * scales[None], jnp.nan), positive


def _gathered(leaf: jax.Array) -> jax.Array:
    """An explicit mesh must be told."""
    sharding = jax.typeof(leaf).sharding
    return jax.sharding.reshard(leaf, sharding.update(spec=jax.P())) if any(sharding.spec) else leaf


def _norm(matrix: jax.Array) -> jax.Array:
    """A bound on the largest eigenvalue."""
    return jnp.minimum(jnp.linalg.norm(matrix), jnp.linalg.norm(matrix, 1))
