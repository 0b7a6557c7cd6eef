"""`jax.scipy.optimize.minimize`, with jaxcg behind it."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax.scipy.optimize import OptimizeResults

from jaxcg._api.minimize import minimize as _minimize
from jaxcg._base.status import Status, first_of, is_among
from jaxcg.line_search import StrongWolfe

__all__ = ["minimize"]

# The options of JAX's BFGS and L-BFGS, by their names in `jaxcg.minimize`.
_KEYWORDS = {name: name for name in ("maxiter", "gtol", "ftol", "norm", "max_step")}
_KEYWORDS |= {"maxcor": "memory", "maxfun": "max_evals", "maxgrad": "max_evals"}
_TRIALS = ("line_search_maxiter", "maxls")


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
        JAX's `OptimizeResults`, with None for `hess_inv`. Its status is 0 if converged, 1 at a
        limit, 3 if the line search could make no more progress, and -1 otherwise.
    """
    keywords: dict[str, Any] = {"gtol": tol}
    for name, value in (options or {}).items():
        if name not in (*_KEYWORDS, *_TRIALS):
            known = ", ".join((*_KEYWORDS, *_TRIALS))
            raise TypeError(f"Unknown option {name!r}. The options are: {known}.")
        if value is None:
            continue
        if name in _TRIALS:
            keywords["line_search"] = StrongWolfe(max_trials=value)
        elif _KEYWORDS[name] == "max_evals" and "max_evals" in keywords:
            keywords["max_evals"] = jnp.minimum(keywords["max_evals"], value)
        else:
            keywords[_KEYWORDS[name]] = value
    if isinstance(method, str) and "bfgs" in method.lower():
        raise ValueError(
            f'jaxcg has no method {method!r}. Pass method="CG", or the name of a rule.'
        )
    rule = "auto" if isinstance(method, str) and method.lower() == "cg" else method

    r = _minimize(fun, x0, args, rule=rule, **keywords)
    status = first_of(
        (r.success, 0),
        (is_among(r.status, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS), 1),
        (is_among(r.status, Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT), 3),
        otherwise=-1,
    )
    return OptimizeResults(
        x=r.x,
        success=r.success,
        status=status,
        fun=r.fun,
        jac=r.jac,
        hess_inv=None,
        nfev=r.nfev,
        njev=r.njev,
        nit=r.nit,
    )
