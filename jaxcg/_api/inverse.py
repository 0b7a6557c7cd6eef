"""The inverse Hessian at a minimum, for standard errors and Laplace's approximation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import checks, modes, vectors
from jaxcg._base.vectors import Vector, split_like
from jaxcg._curvature import covariance
from jaxcg._drive.programs import programs_for
from jaxcg._problem import foreign
from jaxcg._problem.domains.base import Domain
from jaxcg._problem.domains.choice import make_domain
from jaxcg._problem.objective import Objective, stage_objective
from jaxcg._problem.pytrees import Layout, split

MOST_DENSE = 5000  # derived: unknowns; in float64 each square array then takes 200 MB


@checks.refusing_scipys_keywords
@modes.shielded
def inverse_hessian(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    lower: Any = None,
    upper: Any = None,
) -> "InverseHessian":
    """The inverse of f's Hessian at x, as an operator with `matvec`, `diagonal` and `todense`.

    If f is a negative log-likelihood or log-posterior and x its minimum, that is the covariance of
    the estimate. The variables' units do not matter. A variable that the data do not determine,
    to this precision, has an infinite variance, and the others' are unaffected. Where f curves
    down, every entry of every answer is NaN. It works inside `jit` and `vmap`.

    Example:
        covariance = jaxcg.inverse_hessian(fun, result.x, args)
        errors = jax.tree.map(jnp.sqrt, covariance.diagonal())

    Args:
        fun, x, args, jac, has_aux: as for `minimize`. Where the gradient has no forward mode,
            the Hessian comes from its differences.
        lower, upper: the bounds of the fit. A variable that one of them holds has no variance, and
            the others' variances are conditional on it.
    """
    foreign.check_labels({"x": x}, {"lower": lower, "upper": upper}, args)
    layout, unknowns, frozen = split(x)
    objective = stage_objective(
        fun, args, jac=jac, has_aux=has_aux, layout=layout, x=unknowns, frozen=frozen
    )
    domain = make_domain(layout, unknowns, lower=lower, upper=upper, l1=None, manifold=None)
    return InverseHessian(_objective=objective, _domain=domain, _x=unknowns, _layout=layout)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class InverseHessian:
    """What `inverse_hessian` returns. It is a pytree.

    A complex number counts as two unknowns: its real part, then its imaginary one.
    """

    _objective: Objective
    _domain: Domain
    _x: Vector
    _layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return (vectors.size(self._x),) * 2

    @modes.shielded
    def matvec(self, v: Any) -> Any:
        """Its product with a pytree like x, by linear CG, in memory linear in x's size."""
        b = self._layout.take("v", v, self._x)
        probed = self._call_once(covariance.probe)
        return self._layout.build_sparse(self._call(covariance.product, probed, b))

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
        return self._call_once(covariance.matrix)[0]

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        inputs = self._objective, self._domain, self._x
        return programs_for(self._objective).call(function, *inputs, *args)

    def _call_once(self, function: Callable[..., tuple[Any, jax.Array]]) -> tuple[Any, jax.Array]:
        """It gives its work, and whether the Hessian is sound. Tracers cannot be kept."""
        kept = vars(self).setdefault("_kept", {})
        found = kept.get(function) or self._call(function)
        if function not in kept and not checks.is_traced(found):
            kept[function] = found
            if not found[1]:
                checks.warn(
                    "The Hessian at x is not positive definite: f curves down there, or its "
                    "curvature is not finite, so the inverse is NaN. Check that x is a minimum, "
                    "and give lower and upper if the fit had bounds."
                )
        return found
