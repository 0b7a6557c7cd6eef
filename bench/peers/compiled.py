"""Peers written in JAX. Each is stepped inside one jitted `while_loop` with the common test.

They can be traced, so they also run under `vmap` and can be lowered for inspection.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from bench.peers.common import Objective, Outcome, Solve, Task, refuse_bounds

VALUES_PER_GRADIENT = 20  # ends an Armijo search that never accepts
_LONGEST_STEP = 1e15


def _excess(gradient: Any, gtol: jax.Array) -> jax.Array:
    """Zero if the max norm is within `gtol`. On CPU a sum is much cheaper than a max."""
    return sum(jnp.sum(jnp.maximum(abs(g) - gtol, 0)) for g in jax.tree.leaves(gradient))


def _jitted(run: Callable[..., Outcome], name: str) -> Solve:
    run = jax.jit(run)

    def solve(task: Task) -> Outcome:
        refuse_bounds(task, name)
        return run(task.x0, task.args, task.gtol, task.max_gradients)

    return solve


def optax_loop(objective: Objective, optimizer: Any, *, keep_finite: bool = False) -> Solve:
    """The loop of optax's L-BFGS guide, for any optimizer that caches its value and gradient.

    Evaluations are read from the state's `num_linesearch_steps`; a state without that field
    counts one an iteration. `keep_finite` returns the iterate with the least finite value.
    """

    def run(x0: Any, args: tuple, gtol: jax.Array, budget: jax.Array) -> Outcome:
        def fun(x: Any) -> jax.Array:
            return objective.value(x, *args)

        def step(carry: tuple) -> tuple:
            x, state, iterations, calls, best = carry
            value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
            updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            x = optax.apply_updates(x, updates)
            trials = jnp.int32(optax.tree.get(state, "num_linesearch_steps", 1))
            if keep_finite:
                value = optax.tree.get(state, "value")
                best = optax.tree.where(jnp.isfinite(value) & (value <= best[0]), (value, x), best)
            return x, state, iterations + 1, calls + jnp.maximum(trials, 1), best

        def unfinished(carry: tuple) -> jax.Array:
            _, state, iterations, calls, _ = carry
            far = _excess(optax.tree.get(state, "grad"), gtol) > 0
            return (iterations == 0) | (far & (calls < budget))

        state = optimizer.init(x0)
        best = (optax.tree.get(state, "value"), x0) if keep_finite else None
        start = (x0, state, jnp.int32(0), jnp.int32(1), best)
        x, state, iterations, calls, best = jax.lax.while_loop(unfinished, step, start)
        claimed = _excess(optax.tree.get(state, "grad"), gtol) == 0
        if keep_finite:
            x = optax.tree.where(claimed, x, best[1])
        return Outcome(x, calls, calls, iterations, claimed)

    return _jitted(run, "An optax loop")


def optax_lbfgs(objective: Objective) -> Solve:
    """`optax.lbfgs()`: 10 pairs and its zoom search."""
    return optax_loop(objective, optax.lbfgs())


def optimistix_cg(objective: Objective) -> Solve:
    """`optimistix.NonlinearCG`: Polak-Ribiere, and a gradient only at accepted Armijo steps."""
    import optimistix

    solver = optimistix.NonlinearCG(rtol=0.0, atol=0.0)

    def fun(x: Any, args: tuple) -> tuple[jax.Array, None]:
        return objective.value(x, *args), None

    def run(x0: Any, args: tuple, gtol: jax.Array, budget: jax.Array) -> Outcome:
        def step(carry: tuple) -> tuple:
            x, state, values, gradients, _ = carry
            x, new, _ = solver.step(fun, x, args, {}, state, frozenset())
            # Its search goes back to the initial step after an acceptance, and only then.
            accepted = new.search_state.step_size == solver.search.step_init
            excess = jax.lax.cond(
                accepted, lambda: _excess(new.f_info.grad, gtol), lambda: jnp.ones((), f.dtype)
            )
            return x, new, values + 1, gradients + accepted, excess

        def unfinished(carry: tuple) -> jax.Array:
            _, _, values, gradients, excess = carry
            return (excess > 0) & (gradients < budget) & (values < VALUES_PER_GRADIENT * budget)

        f = jax.eval_shape(objective.value, x0, *args)
        state = solver.init(fun, x0, args, {}, f, None, frozenset())
        start = (x0, state, jnp.int32(0), jnp.int32(0), jnp.ones((), f.dtype))
        x, _, values, gradients, excess = jax.lax.while_loop(unfinished, step, start)
        return Outcome(x, values, gradients, gradients - 1, excess == 0)

    return _jitted(run, "Optimistix's CG")


def jaxopt_cg(objective: Objective) -> Solve:
    """`jaxopt.NonlinearCG`: Polak-Ribiere and its zoom search, with the limits on a step lifted."""
    with warnings.catch_warnings(action="ignore"):  # it announces that it is unmaintained
        import jaxopt

    solver = jaxopt.NonlinearCG(objective.value, max_stepsize=_LONGEST_STEP, min_stepsize=0.0)

    def run(x0: Any, args: tuple, gtol: jax.Array, budget: jax.Array) -> Outcome:
        def unfinished(carry: Any) -> jax.Array:
            return (_excess(carry.state.grad, gtol) > 0) & (carry.state.num_grad_eval < budget)

        state = solver.init_state(x0, *args)  # whose first trial would be the longest step
        start = jaxopt.OptStep(x0, state._replace(stepsize=jnp.ones_like(state.stepsize)))
        x, state = jax.lax.while_loop(unfinished, lambda c: solver.update(*c, *args), start)
        claimed = _excess(state.grad, gtol) == 0
        return Outcome(x, state.num_fun_eval, state.num_grad_eval, state.iter_num, claimed)

    return _jitted(run, "JAXopt's CG")
