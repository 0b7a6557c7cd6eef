"""The wait before the first answer, with JAX's caches cleared."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from bench.peers import Objective, Task
from bench.speed import problems, solvers
from bench.speed.settings import Settings
from bench.speed.timing import interleaved, timed
from bench.store import Record

_WIDTH = 8
_CALLS: dict[str, tuple[str, dict[str, bool]]] = {
    "auto": ("auto", {}),
    "default tolerance": ("auto", {"default": True}),
    "under jit": ("auto", {"traced": True}),
    "lean under jit": ("auto:preconditioner=false:memory=0", {"traced": True}),
    "sdycg": ("sdycg", {}),
    "optax/auto": ("optax/auto", {}),
    "optax_lbfgs": ("optax_lbfgs", {}),
}


def _first_call(name: str, n: int, *, default: bool = False, traced: bool = False) -> Any:
    """A whole solve of an easy problem."""
    jax.clear_caches()
    objective, task = problems.load("rosenbrock", n, "float64")
    solve = solvers.build(name, objective)

    def from_start(x0: jax.Array) -> Any:
        return solve(task._replace(x0=x0, gtol=None if default else task.gtol))

    return (jax.jit(from_start) if traced else from_start)(task.x0)


def first_call(settings: Settings) -> Iterator[Record]:
    """The figures differ much between releases of JAX, so each has its own record."""
    if not settings.problems(["array"]):
        return
    chosen = {name: (name, {}) for name in settings.solvers} or _CALLS
    for name in ("auto", "optax_lbfgs"):  # imports and the compiler's own start-up do not count
        jax.block_until_ready(_first_call(name, 4))
    n = 10_000
    calls = {
        label: functools.partial(_first_call, name, n, **how)
        for label, (name, how) in chosen.items()
    }
    seconds = interleaved(calls, 0, least=1 if settings.quick else 5)
    entries = {label: {"seconds": seconds[label]} for label in calls}
    yield {"problem": f"JAX {jax.__version__}", "dtype": "float64", "n": n, "solvers": entries}


def _network(layers: list[tuple[jax.Array, jax.Array]], inputs: jax.Array) -> jax.Array:
    hidden = inputs
    for weights, bias in layers:
        hidden = hidden + jnp.tanh(hidden @ weights + bias)
    return jnp.mean((hidden - jnp.sin(inputs)) ** 2)


def _model(leaves: int) -> tuple[Callable[..., jax.Array], Task]:
    random = np.random.default_rng(0)

    def draw(*shape: int) -> jax.Array:
        return jnp.asarray(random.normal(0, 0.1, shape))

    layers = [(draw(_WIDTH, _WIDTH), draw(_WIDTH)) for _ in range(leaves // 2)]
    return _network, Task(layers, (draw(16, _WIDTH),))


def leaves(settings: Settings) -> Iterator[Record]:
    """The time to a first step, beside the time to a first gradient."""
    if not settings.problems(["model"]):
        return
    for count in (40,) if settings.quick else (200, 5000):
        fun, task = _model(count)
        jax.clear_caches()
        own, _ = timed(Objective(fun).gradient, task.x0, *task.args)
        jax.clear_caches()
        ours, _ = timed(_first_step, fun, task)
        entries = {"auto": {"seconds": ours}, "gradient": {"seconds": own}}
        yield {
            "problem": f"JAX {jax.__version__}",
            "dtype": "float64",
            "n": count,
            "solvers": entries,
        }


def _first_step(fun: Callable[..., jax.Array], task: Task) -> Any:
    return jaxcg.minimize(fun, task.x0, task.args, maxiter=1).x
