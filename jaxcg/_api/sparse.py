"""A preconditioner from the sparse Hessian at one point."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks, modes, vectors
from jaxcg._curvature.operator import HessianOperator
from jaxcg._drive.programs import OnHost, programs_for
from jaxcg._precondition.learned.sparse import callback
from jaxcg._precondition.learned.sparse.candidate import is_supported
from jaxcg._precondition.learned.sparse.layout import DeclinedError
from jaxcg._problem.domains.base import Domain
from jaxcg._problem.objective import stage_objective
from jaxcg._problem.pytrees import Layout, split


@modes.shielded
def sparse_preconditioner(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
) -> Callable[[Any, Any], Any]:
    """Find and factor the sparse Hessian at `x`, for `preconditioner=`.

    `fun` is a sum over elements, edges or observations, each of which reads a few variables. The
    Hessian is made positive where it is not. Build it outside `jit`; it can then be used inside,
    where each application calls back to the host.

    Example:
        factor = jaxcg.sparse_preconditioner(energy, x0)
        result = jaxcg.minimize(energy, x0, rule="sdycg", preconditioner=factor)

    Args:
        fun, x, args, jac, has_aux: as for `minimize`. The curvature comes from JAX's own
            derivatives of `fun`, so `jac` tells only what that returns.

    Raises:
        ValueError: if no sparse Hessian is found, or it would pass the budget of 4 GB.
    """
    from jaxcg._precondition.learned.sparse.elements import leaves  # These load SciPy.
    from jaxcg._precondition.learned.sparse.inverse import Inverse

    layout, hessian = hessian_at(fun, x, args, jac=jac, has_aux=has_aux)
    objective, unknowns = hessian.objective, hessian.x
    try:
        if not is_supported(unknowns):
            raise DeclinedError("x must be real, in float32 or float64, and on one device")
        if not hessian.is_exact:
            raise DeclinedError("its gradient has no forward derivative")
        inverse = Inverse(OnHost(programs_for(objective)))
        inverse.measure(hessian, np.ones(vectors.size(unknowns), bool))
    except DeclinedError as error:
        raise ValueError(
            f"No sparse preconditioner can be built for this objective: {error}. "
            "jaxcg.diagonal_preconditioner works for any."
        ) from None
    weights = tuple(map(jnp.asarray, leaves(inverse.weights, unknowns)))
    # The inverse lives as long as this array, which the caller's traced programs also hold.
    ticket = jnp.asarray([callback.ticket_for(inverse)])
    weakref.finalize(ticket, id, inverse)

    def precondition(g: Any, x: Any) -> Any:
        v = layout.take("The gradient", g, weights)
        return layout.build_sparse(callback.solve(ticket, weights, v))

    return precondition


def hessian_at(
    fun: Callable[..., Any], x: Any, args: Any, *, jac: Any = None, has_aux: bool = False
) -> tuple[Layout, HessianOperator]:
    layout, unknowns, frozen = split(x)
    objective = stage_objective(
        fun, args, jac=jac, has_aux=has_aux, layout=layout, x=unknowns, frozen=frozen
    )
    if checks.is_tracing((objective, unknowns)):
        raise TypeError(
            "sparse_preconditioner reads the values of x and args, so it cannot be built inside "
            "jit, vmap or grad. Build it outside, and use it inside."
        )
    eps = vectors.epsilon((*unknowns, jax.ShapeDtypeStruct((), objective.value_dtype)))
    # With no bounds, the gradient is never read.
    return layout, HessianOperator(
        objective=objective, domain=Domain(), x=unknowns, g=unknowns, eps=eps
    )
