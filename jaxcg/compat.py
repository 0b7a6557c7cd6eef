"""`jax.scipy.optimize.minimize`, with jaxcg behind it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from jax.scipy.optimize import OptimizeResults

from jaxcg._api.minimize import solve
from jaxcg._api.options import Options
from jaxcg._base import checks, modes
from jaxcg._base.status import Status, first_of, is_among

__all__ = ["minimize"]

# The options of JAX's BFGS and L-BFGS, by our names.
_KEYWORDS = {name: name for name in ("maxiter", "gtol", "ftol", "norm", "max_step")}
_KEYWORDS |= {"maxcor": "memory", "maxfun": "max_evals", "maxgrad": "max_gradients"}
_KEYWORDS |= dict.fromkeys(("line_search_maxiter", "maxls"), "max_trials")


@modes.shielded
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    method: Any = "CG",
    tol: Any = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResults:
    """Take the arguments of `jax.scipy.optimize.minimize`, and return its result.

    Args:
        fun, x0, args: as for `jaxcg.minimize`.
        method: "CG" for the rule "auto", or any other rule.
        tol: the default of the option `gtol`.
        options: any of JAX's, and `max_step`. Their defaults are those of `jaxcg.minimize`.

    Returns:
        JAX's `OptimizeResults`, with None for `hess_inv`. Its status is 0 if converged, 1 at
        `maxiter`, 2 at `maxfun`, 3 at `maxgrad` or if the line search could make no more progress,
        4 if a step lowered f by less than `ftol`, and -1 otherwise. Only 0 is a success.
    """
    keywords: dict[str, Any] = {"gtol": tol, "max_gradients": math.inf}
    for name, value in (options or {}).items():
        if name not in _KEYWORDS:
            raise TypeError(f"Unknown option {name!r}. The options are: {', '.join(_KEYWORDS)}.")
        if value is not None:
            keywords[_KEYWORDS[name]] = value
    if isinstance(method, str) and "bfgs" in method.lower():
        raise ValueError(
            f'jaxcg has no method {method!r}. Pass method="CG", or the name of a rule.'
        )
    rule = "auto" if isinstance(method, str) and method.lower() == "cg" else method

    meanings = {"absolute_ftol": True, "any_norm": True, "untouched_args": True}
    r = solve(Options(fun=fun, args=args, rule=rule, **keywords, **meanings), x0)
    spent = r.status == Status.MAX_EVALUATIONS.value
    values_left = checks.count("maxfun", keywords.get("max_evals", math.inf), 1) - r.nfev
    gradients_left = checks.count("maxgrad", keywords["max_gradients"], 1) - r.njev
    status = first_of(
        (r.status == Status.CONVERGED.value, 0),
        (r.status == Status.FTOL_MET.value, 4),
        (r.status == Status.MAX_ITERATIONS.value, 1),
        (spent & (values_left <= gradients_left), 2),
        (spent, 3),
        (is_among(r.status, Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT), 3),
        otherwise=-1,
    )
    return OptimizeResults(
        x=r.x,
        success=status == 0,
        status=status,
        fun=r.fun,
        jac=r.jac,
        hess_inv=None,
        nfev=r.nfev,
        njev=r.njev,
        nit=r.nit,
    )
