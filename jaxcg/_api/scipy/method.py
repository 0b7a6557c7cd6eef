"""A method for `scipy.optimize.minimize`: its arguments, callbacks and result."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcg import _jax
from jaxcg._api.options import MAX_MEMORY, Options
from jaxcg._api.scipy import units
from jaxcg._api.scipy.objective import Differences, HostObjective, parallel_map
from jaxcg._api.scipy.stepper import Stepper
from jaxcg._base import checks, modes
from jaxcg._base.checks import NEVER
from jaxcg._base.status import Status
from jaxcg.line_search import StrongWolfe

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_GTOL, _STEPS_PER_VARIABLE, _C1, _C2 = 1e-5, 200, 1e-4, 0.4  # cited: the defaults of SciPy's CG
_EPS = 2.0**-26  # cited, as above
_STUCK = Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT

# Programs match on SciPy's numbers and on the opening words of its messages.
_ENDINGS = {
    Status.CONVERGED: (0, "Optimization terminated successfully."),
    Status.MAX_ITERATIONS: (1, "Maximum number of iterations has been exceeded."),
    Status.MAX_EVALUATIONS: (1, "Maximum number of function evaluations has been exceeded."),
    Status.LINE_SEARCH_FAILED: (
        2,
        "The line search failed. Check that the objective is smooth and that jac matches it; "
        "with finite differences, precision loss is the usual cause.",
    ),
    Status.PRECISION_LIMIT: (2, "The tolerance was not met, due to precision loss. Loosen gtol."),
    Status.UNBOUNDED: (2, "The objective appears unbounded below. Check its sign, or give bounds."),
    Status.NON_FINITE: (3, "NaN result encountered. x, f or its gradient is not finite."),
    Status.FTOL_MET: (0, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH"),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Callable[..., Any] | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    rule: Any = "auto",
    line_search: Any = None,
    memory: int | None = None,
    preconditioner: str | bool | None = None,
    max_evals: int | None = None,
    max_step: float | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    norm: float = math.inf,
    maxiter: float | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = _EPS,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    ftol: float | None = None,
    maxfun: int | None = None,
    maxcor: int | None = None,
    maxls: int | None = None,
    iprint: Any = None,
    disp: bool = False,
    return_all: bool = False,
    **unknown: Any,
) -> "OptimizeResult":
    """Pass this as `method=` to `scipy.optimize.minimize`, in place of "CG" or "L-BFGS-B".

    The objective may be any Python function: it is called with a fresh float64 NumPy array, and
    is never traced. It runs under your JAX settings, and the solver in float64 on the CPU. `bounds`
    are honoured, `constraints` are refused, and `hess` and `hessp` are ignored with a warning.

    Example:
        scipy.optimize.minimize(f, x0, method=jaxcg.scipy_method, options={"rule": "hz"})

    Options:
        rule, line_search, memory, max_step: as for `jaxcg.minimize`.
        preconditioner: "auto" or False, as for `jaxcg.minimize`. It is learned from differences of
            gradients, so by default only if there is a `jac`.
        max_evals, maxfun: the most calls of `fun`, those for finite differences included.
        ftol: stop when a step lowers f by at most this share of `max(|f|, 1)`.
        maxcor: L-BFGS-B's name for `memory`.
        maxls: the most trials on a line.
        gtol: stop when the projected gradient's norm is at most this; by default `tol`. Given
            neither it is 1e-5, with any very large or very small variable in units of its size.
        norm: the order of that norm; -inf is the least entry's size.
        maxiter: the most steps; by default 200 for each variable.
        c1, c2: constants for a strong Wolfe search. Given one, the other is SciPy's: c1=1e-4,
            c2=0.4. Given neither, the rule keeps its own search.
        eps: the step of the forward differences that are used when there is no `jac`. If it is
            not given, each step follows its variable's size, and if f returns float32 the
            differences are central. SciPy does not pass on "3-point" or "cs".
        finite_diff_rel_step: a step relative to x, to use in place of `eps`.
        workers: a function like `map`, or a number of processes, to share those differences.
        disp: whether to print a summary. `iprint` has no effect, as in SciPy.
        return_all: whether to list the start and every iterate in `result.allvecs`.

    Returns:
        An `OptimizeResult`. Its status is 0 if converged, 1 at a limit, 2 if no more progress
        could be made, 3 for NaN or inf, and 99 if the callback raised `StopIteration`.
    """
    from scipy.optimize import OptimizeResult  # only here: it is slow to import

    _check_unused(constraints, hess, hessp, unknown)
    x = _starting_point(x0)
    lower, upper = _box(bounds, x.size)
    eps = None if eps is _EPS else eps  # the default itself, and not a number that equals it
    gradient = _gradient_source(jac) or Differences.of(eps, finite_diff_rel_step, lower, upper)
    differences = gradient if isinstance(gradient, Differences) else None
    notify = None if callback is None else _notifier(callback)
    tolerance_given = not (gtol is None and tol is None)
    gtol = next(value for value in (gtol, tol, _GTOL) if value is not None)

    host = modes.own(enable_x64=True, default_device=_host())
    # The solve has nothing to do with a trace that may be in progress around it.
    with _jax.eval_context(), host, parallel_map(workers if differences else None) as mapper:
        objective = HostObjective(
            fun, args if isinstance(args, tuple) else (args,), gradient, mapper
        )
        single = objective.is_single(np.clip(x, lower, upper))
        small = np.ones_like(x)
        if differences and differences.relative and finite_diff_rel_step is None:
            differences = differences.for_single_precision() if single else differences
            spare = _affordable_points(max_evals, maxfun, differences) - 1
            small = objective.small_sizes(
                np.clip(x, lower, upper), differences, spare * differences.calls
            )
            objective.take_differences(differences := differences._replace(least=small))
        options = Options(
            lower=None if np.all(lower == -np.inf) else lower,
            upper=None if np.all(upper == np.inf) else upper,
            rule=rule,
            line_search=_search(line_search, c1, c2),
            memory=_pairs(maxcor) if memory is None else memory,
            max_trials=maxls,
            any_norm=True,
            max_step=max_step,
            preconditioner=_learning(preconditioner, differences),
            gtol=checks.real("gtol", gtol),
            norm=norm,
            maxiter=_STEPS_PER_VARIABLE * x.size
            if maxiter is None
            else np.ceil(checks.real("maxiter", maxiter)),
            max_evals=_affordable_points(max_evals, maxfun, differences),
        )
        path = [np.clip(x, lower, upper)] if return_all else None
        ftol = None if ftol is None else checks.real("ftol", ftol)

        def solve(x: np.ndarray, sizes: Any, nit: int) -> _End:
            left = _affordable_points(max_evals, maxfun, differences, objective.nfev)
            rest = dataclasses.replace(options, maxiter=options.maxiter - nit, max_evals=left)
            stepper = Stepper(objective, x, rest, np.float32 if single else np.float64, sizes)
            early, (status, slope) = _run(stepper, notify, path, ftol), stepper.outcome()
            return _End(*stepper.iterate(), slope, early or status, nit + stepper.nit)

        end = solve(x, 1.0, 0)
        if not tolerance_given:
            left = _affordable_points(max_evals, maxfun, differences, objective.nfev)
            end = _in_own_units(end, solve if left > 0 else None, options, small)

    x, value, slope, status, nit = end
    if differences:
        slope[~differences.free] = np.nan  # the bounds left no room to measure these
    code, message = _ENDINGS[status]
    result = OptimizeResult(x=x, fun=value, jac=slope, status=code, success=code == 0)
    result.update(message=message, nit=nit, nfev=objective.nfev, njev=objective.njev)
    if return_all:
        result.update(allvecs=path)
    if disp:
        _display(result)
    return result


def _run(
    stepper: Stepper,
    notify: Callable[[np.ndarray, float], Any] | None,
    path: list[np.ndarray] | None,
    ftol: float | None,
) -> Status | None:
    """Iterate to the end. Returns the status, if the callback or `ftol` ended the run."""
    while stepper.running:
        before, old = stepper.nit, 0.0 if ftol is None else stepper.value
        stepper.advance()
        if stepper.nit == before:
            continue
        if path is not None:
            path.append(stepper.iterate()[0])
        if notify is not None:
            point = stepper.iterate()
            try:
                with modes.callers():
                    notify(*point)
            except StopIteration:
                return Status.STOPPED
        if ftol is not None and stepper.running:
            new = stepper.value
            if 0 <= old - new <= ftol * max(abs(old), abs(new), 1):
                return Status.FTOL_MET
    return None


class _End(NamedTuple):
    x: np.ndarray
    value: float
    slope: np.ndarray
    status: Status
    nit: int


def _in_own_units(
    end: _End, solve: Callable[..., _End] | None, options: Options, small: Any
) -> _End:
    """The default tolerance says nothing of a variable far from one, so go on in its own units.

    If that run gets stuck, the plain test still counts, as it does for SciPy. There is no `solve`
    if no evaluations are left.
    """
    sizes = units.units_at(end.x, small)
    if np.all(sizes == 1) or end.status not in (Status.CONVERGED, *_STUCK):
        return end
    if units.passes(options, end.x, end.slope * sizes):
        return end._replace(status=Status.CONVERGED)
    if solve is None:
        return end._replace(status=Status.MAX_EVALUATIONS)
    end = solve(end.x, sizes, end.nit)
    plain = end.status in _STUCK and units.passes(options, end.x, end.slope)
    return end._replace(status=Status.CONVERGED) if plain else end


def _host() -> Any:
    """Each evaluation comes back to Python, so an accelerator would only add transfers."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX was started without it
        return None


def _pairs(maxcor: Any) -> int | None:
    return None if maxcor is None else min(checks.whole("maxcor", maxcor, 0), MAX_MEMORY)


def _check_unused(constraints: Any, hess: Any, hessp: Any, unknown: dict[str, Any]) -> None:
    from scipy.optimize import OptimizeWarning

    if constraints:
        raise ValueError(
            "jaxcg.scipy_method cannot handle constraints, only bounds. "
            'Use a penalty, or method="SLSQP" or "trust-constr".'
        )
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            text = f"jaxcg.scipy_method does not use Hessian information ({name})."
            checks.warn(text, RuntimeWarning)
    if unknown:
        text = f"Unknown solver options: {', '.join(unknown)}. See help(jaxcg.scipy_method)."
        checks.warn(text, OptimizeWarning)


def _starting_point(x0: Any) -> np.ndarray:
    if np.iscomplexobj(x0):
        raise TypeError("scipy_method needs a real x0. For a complex one, use jaxcg.minimize.")
    x = np.array(x0, float, ndmin=1)
    if x.ndim != 1:
        raise ValueError(f"x0 must have one dimension, but its shape is {x.shape}.")
    return x


def _box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """None, NaN and a masked entry each mean no bound."""
    from scipy.optimize import Bounds

    def side(values: Any, absent: float) -> np.ndarray:
        if not isinstance(values, np.ndarray) or values.dtype == object:
            values = [np.ma.asarray(np.nan if v is None else v, float) for v in values]
            values = [v.filled(np.nan).item() for v in values]
        values = np.ma.asarray(values, float).filled(np.nan)
        return np.broadcast_to(np.where(np.isnan(values), absent, values), size)

    bounds = Bounds() if bounds is None else bounds
    try:
        low, high = (
            (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else zip(*bounds, strict=True)
        )
        return side(low, -np.inf), side(high, np.inf)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a Bounds, or (lower, upper) pairs, for the {size} variables of x0. "
            f"It is {bounds!r:.200}."
        ) from None


def _gradient_source(jac: Any) -> Callable[..., Any] | bool:
    """False stands for finite differences."""
    if callable(jac) or isinstance(jac, bool):
        return jac
    if jac is None or (isinstance(jac, str) and jac == "2-point"):
        return False
    raise ValueError(f"jac must be a function, True, None or '2-point', not {jac!r:.100}.")


def _search(line_search: Any, c1: Any, c2: Any) -> Any:
    if c1 is None and c2 is None:
        return line_search
    if line_search is not None:
        raise ValueError(
            "Give c1 and c2, or line_search, but not both. A search takes its own constants, "
            "as in jaxcg.line_search.Wolfe(c1=1e-4, c2=0.4)."
        )
    c1 = checks.real("c1", _C1 if c1 is None else c1)
    c2 = checks.real("c2", _C2 if c2 is None else c2)
    if not 0 < c1 < c2 < 1:
        raise ValueError(f"'c1' and 'c2' need 0 < c1 < c2 < 1, but they are {c1} and {c2}.")
    return StrongWolfe(c1, c2)


def _learning(preconditioner: Any, differences: Differences | None) -> Any:
    if callable(preconditioner):
        raise TypeError(
            'scipy_method takes preconditioner="auto" or False. For one of your own, use '
            "jaxcg.minimize."
        )
    return False if preconditioner is None and differences else preconditioner


def _affordable_points(
    max_evals: Any, maxfun: Any, differences: Differences | None, spent: int = 0
) -> Any:
    """How many values with gradients fit the limits. As in SciPy, `maxfun` always allows one."""
    each = 1 + (differences.calls if differences else 0)
    calls = checks.count("max_evals", NEVER if max_evals is None else max_evals, 1)
    if calls < each:
        raise ValueError(f"max_evals is {calls}, but one finite-difference gradient needs {each}.")
    if maxfun is not None:
        calls = min(calls, max(checks.real("maxfun", maxfun), each))
    return int((calls - spent) // each)


def _notifier(callback: Any) -> Callable[[np.ndarray, float], Any]:
    """SciPy tells its two forms of callback apart by the parameter's name."""
    from scipy.optimize import OptimizeResult

    if not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r:.100}.")
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-ins have no signature
        names = set()
    if names == {"intermediate_result"}:
        return lambda x, value: callback(intermediate_result=OptimizeResult(x=x, fun=value))
    return lambda x, value: callback(x)


def _display(result: "OptimizeResult") -> None:
    from scipy.optimize import OptimizeWarning

    if result.success:
        print(result.message)
    else:
        checks.warn(result.message, OptimizeWarning)
    rows = {
        "Current function value": f"{result.fun:f}",
        "Iterations": result.nit,
        "Function evaluations": result.nfev,
        "Gradient evaluations": result.njev,
    }
    print("\n".join(f"         {name}: {value}" for name, value in rows.items()))
