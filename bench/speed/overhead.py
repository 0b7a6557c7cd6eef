"""What an iteration costs beyond the objective: in the solver, the optax loop and the bar."""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from bench import peers
from bench.speed import problems, solvers
from bench.speed.settings import Settings
from bench.speed.timing import interleaved
from bench.store import Record

PASSES = 30  # of an axpy, or of the objective, in one timed loop


def overhead(settings: Settings) -> Iterator[Record]:
    for dtype in settings.precisions():
        for n in settings.sizes:
            yield measure(n, dtype, _ours(settings, solvers.OURS), settings.allowance(4))


def measure(n: int, dtype: str, names: Sequence[str], allowance: float) -> Record:
    objective, task = problems.load("lean", n, dtype)
    steps = 200 if n <= 10**6 else 50
    calls = {
        name: functools.partial(solvers.build_lean(name, objective, maxiter=steps), task)
        for name in names
    }
    units = unit_loops(objective, task)
    entries = {name: solvers.counts(call()) for name, call in calls.items()}
    seconds = interleaved(calls | units, allowance)
    return {
        **{"problem": "lean", "dtype": dtype, "n": n},
        "units": {name: seconds[name] / PASSES for name in units},
        "solvers": {name: {**entries[name], "seconds": seconds[name]} for name in calls},
    }


def unit_loops(objective: peers.Objective, task: peers.Task) -> dict[str, Callable[[], Any]]:
    """Warm, compiled loops of an axpy and of each kind of evaluation, all working in place."""

    def axpy(i: jax.Array, x: jax.Array, y: jax.Array, f: jax.Array, args: tuple) -> tuple:
        return x, y + (1 / (i + 1)).astype(x.dtype) * x, f

    def value(i: jax.Array, x: jax.Array, y: jax.Array, f: jax.Array, args: tuple) -> tuple:
        x = x.at[0].add(1e-20 * f)  # or the compiler would lift the evaluation out of the loop
        return x, y, objective.value(x, *args)

    def both(i: jax.Array, x: jax.Array, y: jax.Array, f: jax.Array, args: tuple) -> tuple:
        x = x.at[0].add(1e-20 * f)
        f, y = objective.value_and_gradient(x, *args)
        return x, y, f

    def looped(body: Callable[..., tuple]) -> Callable[[], Any]:
        @functools.partial(jax.jit, donate_argnums=0)
        def loop(carry: tuple, args: tuple) -> tuple:
            return jax.lax.fori_loop(0, PASSES, lambda i, c: body(i, *c, args), carry)

        def call() -> tuple:
            nonlocal carry
            carry = loop(carry, task.args)
            return carry

        carry = task.x0.copy(), task.x0.copy(), task.x0[0]
        jax.block_until_ready(call())
        return call

    return {"axpy": looped(axpy), "value": looped(value), "value_and_gradient": looped(both)}


def optax_loop(settings: Settings) -> Iterator[Record]:
    """The optax loop for a budget of gradients, and `minimize` for as many iterations."""
    for name in settings.problems(["ill_conditioned"]):
        objective, task = problems.load(name, settings.n, "float64")
        task = task._replace(gtol=0.0)
        calls, entries = {}, {}
        for rule in _ours(settings, ("auto", "dk", "sdycg")):
            loop = f"optax/{rule}"
            short = task._replace(max_gradients=150)
            calls[loop] = functools.partial(solvers.build_lean(loop, objective), short)
            entries[loop] = solvers.counts(calls[loop]())
            bare = solvers.build_lean(rule, objective, maxiter=entries[loop]["iterations"])
            calls[rule] = functools.partial(bare, task)
            entries[rule] = solvers.counts(calls[rule]())
        for solver, seconds in interleaved(calls, settings.allowance(10)).items():
            entries[solver] |= {"seconds": seconds}
        yield {"problem": name, "dtype": "float64", "n": settings.n, "solvers": entries}


def progress(settings: Settings) -> Iterator[Record]:
    for name in settings.problems(["ill_conditioned"]):
        objective, task = problems.load(name, settings.n, "float64")
        calls = {
            label: functools.partial(solvers.build_lean("auto", objective, progress=shown), task)
            for label, shown in (("plain", False), ("progress", True))
        }
        with contextlib.redirect_stderr(io.StringIO()):
            jax.block_until_ready([call() for call in calls.values()])
            seconds = interleaved(calls, settings.allowance(10))
        entries = {label: {"seconds": seconds[label]} for label in calls}
        yield {"problem": name, "dtype": "float64", "n": settings.n, "solvers": entries}


def _ours(settings: Settings, default: tuple[str, ...]) -> list[str]:
    return [name for name in settings.solvers if name not in peers.PEERS] or list(default)
