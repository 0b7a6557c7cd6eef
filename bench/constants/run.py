"""Solve a problem once for each variation. The constants are traced, so it compiles only once."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import jaxcg
from bench import peers
from bench.pinned import run as pinned
from bench.store import Record

SECTIONS = pinned.SECTIONS
_HARD_SIZE, _EASY_SIZE = 48**2, 50**2
_MODULES = (
    *("line_search._wolfe", "line_search._models", "_curvature.equilibration", "_drive.adapt"),
    *("_iteration.interpolation", "_iteration.direction", "_iteration.iteration"),
    *("_iteration.progress", "_iteration.rate", "_iteration.stall"),
    *("_precondition.learned.trial_pcg", "_precondition.learned.multilevel"),
)
# These shape the program or are read by Python, so they cannot be traced.
_STATIC = {
    *("_PROBES", "_SAMPLE", "_NAMED", "_SLOW_AMONG_KINKS", "_LEAVES", "_LEAST_SHARE"),
    *("_QUADRATIC", "_QUADRATIC_UNITS", "_UNITS", "_LINEAR"),
}


def constants() -> dict[str, float]:
    """The private numbers of the modules, by their full names."""
    modules = (importlib.import_module(f"jaxcg.{name}") for name in _MODULES)
    return {
        f"{module.__name__.removeprefix('jaxcg.')}.{name}": value
        for module in modules
        for name, value in vars(module).items()
        if name.isupper() and name[0] == "_" and name not in _STATIC and type(value) in (int, float)
    }


def variations(value: float) -> tuple[float, float]:
    """Half and twice the value. For a share it is the odds that are halved and doubled."""
    if isinstance(value, int):
        return max(value // 2, 1), 2 * value
    return (value / (2 - value), 2 * value / (1 + value)) if value < 1 else (value / 2, 2 * value)


def _counter(objective: peers.Objective, task: peers.Task) -> Any:
    """It gives the gradients of a solve, with a minus sign if that failed."""
    lower, upper = task.bounds or (None, None)

    def count(values: dict[str, Any]) -> jax.Array:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                stack.enter_context(mock.patch(f"jaxcg.{name}", value))
            limits = {"maxiter": task.max_gradients, "max_evals": 2 * task.max_gradients}
            result = jaxcg.minimize(
                objective.value,
                task.x0,
                task.args,
                gtol=task.gtol,
                lower=lower,
                upper=upper,
                **limits,
            )
        return jnp.where(result.success, result.njev, -result.njev)

    return jax.jit(count)


def measure(section: str, quick: bool) -> Iterator[Record]:
    usual, sizes = constants(), {"hard": _HARD_SIZE, "easy": _EASY_SIZE}
    with jax.enable_x64(True):
        problems = list(SECTIONS[section](quick, sizes.get(section)))
    for name, dtype, load in problems[: 1 if quick else None : 2 if section == "cutest" else 1]:
        with jax.enable_x64(dtype == "float64"):
            count = _counter(*load())
            first = int(count(usual))
            varied = {k: [int(count(usual | {k: v})) for v in variations(usual[k])] for k in usual}
        changed = {k: counts for k, counts in varied.items() if counts != [first, first]}
        yield {
            "problem": name,
            "dtype": dtype,
            "usual": first,
            "varied": changed,
            "constants": list(usual),
        }
        jax.clear_caches()
