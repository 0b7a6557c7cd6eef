"""The main entry point."""

import contextlib
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcg._api.options import Options, open_start, prepare
from jaxcg._base import checks, modes
from jaxcg._base.checks import NEVER, is_tracing
from jaxcg._base.status import Status
from jaxcg._drive import opening, traced
from jaxcg._drive.checkpoint.saving import check_arguments, open_checkpoint
from jaxcg._drive.host import HostRun, Watcher
from jaxcg._drive.job import Job
from jaxcg._drive.memory_plan import IN_PROGRAM, MemoryPlan
from jaxcg._drive.progress_bar import progress_bar
from jaxcg._drive.result import Result, Summary
from jaxcg._iteration import history as histories
from jaxcg._iteration.state import State


@checks.refusing_scipys_keywords
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    rule: Any = "auto",
    line_search: Any = None,
    gtol: Any = None,
    gtol_rel: Any = None,
    ftol: Any = None,
    xtol: Any = None,
    norm: float = math.inf,
    maxiter: Any = None,
    max_evals: Any = None,
    max_time: float | None = None,
    max_step: Any = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    lower: Any = None,
    upper: Any = None,
    l1: Any = None,
    manifold: Any = None,
    carry: Any = None,
    preconditioner: Callable[[Any, Any], Any] | str | bool | None = None,
    memory: int | None = None,
    history: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    state: State | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float | None = None,
) -> Result:
    """Minimise a smooth function by nonlinear conjugate gradients.

    It works inside `jit` and `vmap`, and the solution can be differentiated with respect to
    `args`, the bounds, `l1` and closed-over values. Numerical trouble is a status, never an
    exception.

    Example:
        result = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(1_000_000))

    Args:
        fun: `fun(x, *args)`, a real scalar. It is traced at each call, so it may read
            variables that change between calls. New arrays or floats compile nothing.
        x0: the start: an array, a list of numbers or any pytree, real or complex.
        args: further arguments of `fun` and `jac`.
        rule: a name from `available_rules()`, or a function from `Iterate` to `Direction`.
        line_search: a name, or settings from `jaxcg.line_search`. None is the rule's default.
        gtol: stop when the gradient's norm is at most this. It may be a function of f. With no
            tolerance given, the norm must fall below 1e-8 (1e-5 in float32) both absolutely and
            relative to the start, or to its rounding level, and the curvature must then show that
            no variable has far to go, whatever its units.
        gtol_rel: stop when that norm is at most this share of the starting one.
        ftol: stop when a step changes f by at most this share of `|f|`.
        xtol: stop when a step changes x by at most this share of its norm.
        norm: the order of those norms, 1 or more.
        maxiter: the most steps that this call takes; by default 10,000.
        max_evals: the most evaluations of f, and of its gradient, that this call makes. A
            Hessian-vector product counts as one of f and two of the gradient.
        max_time: the seconds, compiling included, after which a bare call stops at its next step.
        max_step: f is evaluated no further than this from the current x, in the max norm.
        jac: a gradient function, or True if `fun` returns `(value, gradient)`. None is `jax.grad`.
        has_aux: whether `fun` returns `(value, aux)` in place of the value.
        lower, upper: bounds, each a pytree like x0, with a number or None for any whole part of
            it. f is evaluated only within them.
        l1: weights, given as the bounds are, for a penalty `sum(l1 * abs(x))` that is added to f.
            The zeros of the solution are exact.
        manifold: "sphere" for unit length along the last axis, or "stiefel" for orthonormal columns
            in the last two; or a pytree like x0 of those and None. The start is moved onto it.
        carry: the first value of a state that f updates, such as a neighbour list. Then
            `fun(x, carry, *args)` returns `(output, carry)`. The state must not change the output.
        preconditioner: "auto" to learn one if the run is slow, which the rule "auto" does by
            default; False for none; or a function `preconditioner(g, x)` that applies a positive
            definite estimate of the inverse Hessian.
        memory: how many quasi-Newton pairs to keep, at two vectors each. By default "auto"
            chooses, from the objective's cost beside the size of x, and other rules keep none.
        history: whether to record each step in `result.history`.
        callback: called with the `Result` so far after each step. It stops the run by returning
            True or raising StopIteration.
        progress: whether to show a progress bar.
        state: an earlier `result.state`, to continue that run. x0 then gives only the structure.
        checkpoint: a directory in which to save the run periodically, and from which to resume it.
            `maxiter` and `max_evals` then count from the start of that run, so repeating the call
            gives the same answer wherever it was cut off.
        checkpoint_every: the seconds between saves. By default saving takes about 2% of the time.
    """
    return solve(
        Options.among(locals()),
        x0,
        state=state,
        max_time=max_time,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
    )


@modes.shielded
def solve(
    options: Options,
    x0: Any,
    *,
    state: State | None = None,
    max_time: Any = None,
    callback: Any = None,
    progress: bool = False,
    checkpoint: Any = None,
    checkpoint_every: Any = None,
) -> Result:
    deadline = _deadline(max_time)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r:.100}.")
    if checkpoint is not None or checkpoint_every is not None:
        check_arguments(checkpoint, checkpoint_every, state)
    layout, x, frozen = open_start(options, x0)
    job = prepare(options, layout, x, frozen)
    on_host = not is_tracing((x, state, job.setup))
    if state is not None:
        job, state = opening.resume(job, x, state, on_host=on_host)
    if not on_host:
        _refuse_host_features(
            callback=callback, progress=progress or None, checkpoint=checkpoint, max_time=max_time
        )
        plan = MemoryPlan.within(IN_PROGRAM, job.setup, x, frugal=True)
        # The result keeps a scaling, but nothing larger.
        state = state or opening.begin(job, x, plan.scalings(), on_host=False)
        return traced.run(job, state, np.int32(NEVER), plan)

    state = state or opening.begin(job, x, on_host=True)
    with contextlib.ExitStack() as stack:
        watchers: list[Watcher] = []
        if checkpoint is not None:
            opened = open_checkpoint(checkpoint, checkpoint_every, job, options.rule, state)
            job, state, saver = stack.enter_context(opened)
            watchers.append(saver)
        if progress:
            watchers.insert(0, stack.enter_context(progress_bar(job, int(state.nit))))
        on_step = None if callback is None else _step_reporter(job, callback)
        run = HostRun(job, state, deadline=deadline, on_step=on_step)
        del state  # Its vectors must not outlive their use.
        state, summary = run.run(watchers)
        result = job.result(state, _cut(summary, job.history_length))
    if modes.debugs_nans() and int(result.status) == Status.NON_FINITE:
        with modes.callers():  # so that JAX can show where
            job.setup.objective.evaluate(state.x)
    return result


def _cut(summary: Summary, length: int) -> Summary:
    """The host has kept a history of its own length."""
    if summary.history is None:
        return summary
    length = max(length, int(summary.nit) + 1)
    return summary._replace(history=histories.resized(summary.history, length))


def _deadline(max_time: Any) -> float:
    seconds = math.inf if max_time is None else checks.real("max_time", max_time)
    if seconds < 0:
        raise ValueError(f"max_time cannot be negative, but it is {max_time}.")
    return time.perf_counter() + seconds


def _refuse_host_features(**features: Any) -> None:
    for name, value in features.items():
        if value is not None:
            raise ValueError(
                f"{name} needs Python to run between steps, so it cannot be used inside jit, vmap "
                "or grad. Call minimize bare, which compiles it too, or use history=True."
            )


def _step_reporter(job: Job, callback: Callable[[Result], Any]) -> Callable[..., bool]:
    def on_step(state: State, summary: Summary) -> bool:
        try:
            held = len(summary.history.fun) if summary.history else 0
            so_far = job.result(state, _cut(summary, min(held, job.history_length)))
            with modes.callers():
                answer = callback(so_far)
        except StopIteration:
            return True
        # Only a boolean stops the run: a file's `write`, say, returns a count.
        return jnp.isscalar(answer) and np.asarray(answer).dtype == bool and bool(answer)

    return on_step
