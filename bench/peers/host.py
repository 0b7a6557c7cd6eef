"""Peers that run on the host and call the jitted objective: SciPy and CG_DESCENT.

Budgets are checked after each iteration. L-BFGS-B and CG_DESCENT keep float64 vectors even when
the objective is float32, as they do for any user.
"""

import time
import warnings
from typing import Any

import jax
import numpy as np
import scipy.optimize

from bench.peers.common import Objective, Outcome, Solve, Task, refuse_bounds

_UNLIMITED = 2**31 - 1


class _Calls:
    """The objective on NumPy arrays, with its budget."""

    def __init__(self, objective: Objective, task: Task) -> None:
        self.objective, self.task = objective, task
        self.gradients = 0
        self.deadline = time.perf_counter() + task.max_seconds

    def spent(self) -> bool:
        return self.gradients > self.task.max_gradients or time.perf_counter() > self.deadline

    def _call(self, function: Any, x: np.ndarray) -> Any:
        return function(np.asarray(x, self.task.x0.dtype), *self.task.args)

    def value(self, x: np.ndarray) -> float:
        return float(self._call(self.objective.value, x))

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.gradients += 1
        value, gradient = self._call(self.objective.value_and_gradient, x)
        return float(value), np.asarray(gradient)

    def gradient_into(self, out: np.ndarray, x: np.ndarray) -> None:
        self.gradients += 1
        out[:] = np.asarray(self._call(self.objective.gradient, x))

    def both_into(self, out: np.ndarray, x: np.ndarray) -> float:
        value, out[:] = self.both(x)
        return value


def _scipy(calls: _Calls, method: str, options: dict[str, Any], bounds: Any = None) -> Any:
    def stop_when_spent(intermediate_result: Any) -> None:
        if calls.spent():
            raise StopIteration

    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(
            calls.both,
            np.asarray(calls.task.x0),
            jac=True,
            method=method,
            bounds=bounds,
            callback=stop_when_spent,
            options={"gtol": calls.task.gtol, "maxiter": _UNLIMITED, **options},
        )


def scipy_cg(objective: Objective) -> Solve:
    """SciPy's CG. Its main search wants value and gradient together, so one call gives both.

    Its fallback search asks for some values alone; those are not counted as gradients.
    """
    return _unbounded(objective, "CG")


def _unbounded(objective: Objective, method: str) -> Solve:
    def solve(task: Task) -> Outcome:
        refuse_bounds(task, f"SciPy's {method}")
        result = _scipy(_Calls(objective, task), method, {"norm": np.inf})
        return Outcome(
            result.x, result.nfev, result.njev, result.nit, result.success, result.status
        )

    return solve


def scipy_lbfgsb(objective: Objective) -> Solve:
    """SciPy's L-BFGS-B with 10 pairs. `ftol=0` leaves only its stop when f does not fall at all."""

    def solve(task: Task) -> Outcome:
        bounds = task.bounds and scipy.optimize.Bounds(*map(np.asarray, task.bounds))
        options = {"ftol": 0.0, "maxfun": _UNLIMITED}
        result = _scipy(_Calls(objective, task), "L-BFGS-B", options, bounds)
        claimed = result.success and "GRADIENT" in result.message  # not its test on f
        return Outcome(result.x, result.nfev, result.njev, result.nit, claimed, result.status)

    return solve


def scipy_bfgs(objective: Objective) -> Solve:
    """SciPy's dense BFGS."""
    return _unbounded(objective, "BFGS")


def cg_descent(objective: Objective, memory: int) -> Solve:
    """Hager and Zhang's CG_DESCENT, with value-only and gradient-only calls where it asks.

    With a `memory` of at least n it is a quasi-Newton method.
    """
    import pycgdescent

    options = pycgdescent.OptimizeOptions(memory=memory, StopRule=True, StopFac=0.0, feps=0.0)

    def solve(task: Task) -> Outcome:
        refuse_bounds(task, "CG_DESCENT")
        calls = _Calls(objective, task)
        result = pycgdescent.minimize(
            calls.value,
            np.array(jax.device_get(task.x0), np.float64),
            jac=calls.gradient_into,
            funjac=calls.both_into,
            tol=task.gtol,
            options=options,
            callback=lambda info: int(not calls.spent()),
            work=_aligned(pycgdescent.min_work_size(options, task.x0.size)),
        )
        return Outcome(
            result.x, result.nfev, result.njev, result.nit, result.success, result.status
        )

    return solve


def _aligned(size: int) -> np.ndarray:
    """JAX reads a NumPy array without a copy only if it starts on a 64-byte boundary."""
    buffer = np.zeros(size + 8)  # CG_DESCENT fails at once if its work space holds a stray NaN
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + size]
