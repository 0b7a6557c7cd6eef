"""Newton's method with jaxcg's own factor. It is given the elements and the ordering for free."""

import math
import time
from typing import Any

import jax
import numpy as np
from scipy.sparse import linalg

from bench.peers import Objective, Outcome, Task
from jaxcg._api.sparse import hessian_at
from jaxcg._curvature.operator import HessianOperator
from jaxcg._drive.programs import OnHost, programs_for
from jaxcg._precondition.learned.sparse.inverse import Inverse

_MOST_STEPS, _HALVINGS, _ARMIJO = 200, 50, 1e-4
_FORCING, _MOST_CYCLES = 1e-2, 100  # of the linear CG that stands in for a factor too large to make


def inverse_at_start(objective: Objective, task: Task) -> tuple[Inverse, HessianOperator]:
    hessian = hessian_at(objective.value, task.x0, task.args)[1]
    inverse = Inverse(OnHost(programs_for(hessian.objective)))
    inverse.measure(hessian, np.ones(task.x0.size, bool))
    return inverse, hessian


def timed(objective: Objective, task: Task, limit: float = math.inf) -> tuple[float, Outcome]:
    """It factors at every step, and halves the step until f falls enough. `limit` is in seconds."""
    (inverse, hessian), x = inverse_at_start(objective, task), task.x0

    @jax.jit
    def product(x: Any, v: Any, args: Any) -> Any:
        return jax.jvp(lambda x: objective.gradient(x, *args), (x,), (v.reshape(x.shape),))[1]

    def step_from(x: Any, g: np.ndarray) -> np.ndarray:
        inverse.measure(hessian.replace(x=(x,)), np.ones(x.size, bool))
        if inverse.analysis and inverse.analysis.order is not None:
            return -inverse.solve(g)
        times = (lambda v: np.array(product(x, v, task.args)).ravel(), inverse.solve)
        matrix, cycle = (linalg.LinearOperator((x.size,) * 2, f, dtype=float) for f in times)
        step = linalg.cg(matrix, -g, rtol=_FORCING, maxiter=_MOST_CYCLES, M=cycle)[0]
        return step if step @ g < 0 else -inverse.solve(g)

    jax.block_until_ready((product(x, np.zeros(x.size), task.args), objective.value(x, *task.args)))
    started, values = time.perf_counter(), 0
    for steps in range(_MOST_STEPS + 1):
        f, g = (np.ravel(a) for a in objective.value_and_gradient(x, *task.args))
        late = time.perf_counter() - started > limit
        if (solved := abs(g).max() <= task.gtol) or late or steps == _MOST_STEPS:
            break
        step = step_from(x, g)
        for _ in range(_HALVINGS):
            values, new = values + 1, x + step.reshape(x.shape)
            # The last term forgives what rounding alone could do.
            if objective.value(new, *task.args) <= f + _ARMIJO * (step @ g) + 1e-14 * abs(f):
                break
            step /= 2
        x = new
    return time.perf_counter() - started, Outcome(x, values, steps + 1, steps, solved)
