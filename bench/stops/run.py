"""Solve the draws of a family with default settings, and judge each claim by the known answer."""

import functools
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxcg
from bench.stops.families import BY_NAME, Draw
from bench.store import Record
from bench.units.random_units import ERROR

SIZES = 2, 10, 100, 1000, 10_000
SOLVERS = "jaxcg", "L-BFGS-B"


class Run(NamedTuple):
    right: bool
    false: bool  # a success at a wrong point, or no minimum where there is one
    resolvable: bool
    gradients: int
    status: str
    error: float


def draws(name: str, n: int, dtype: str, count: int) -> Iterator[Draw]:
    for seed in range(count):
        random = np.random.default_rng([zlib.crc32(name.encode()), n, seed])
        draw = BY_NAME[name](n, float(np.finfo(dtype).eps), random)
        args = tuple(a.astype(dtype if a.dtype.kind == "f" else "int32") for a in draw.args)
        yield draw._replace(x0=draw.x0.astype(dtype), args=args)


@functools.cache
def _evaluator(fun: Any, on_sphere: bool) -> Any:
    """L-BFGS-B has no manifolds, so its f normalises x."""
    unit = (lambda x: x / jax.numpy.linalg.norm(x)) if on_sphere else (lambda x: x)
    return jax.jit(jax.value_and_grad(lambda x, *args: fun(unit(x), *args)))


def _lbfgsb(draw: Draw) -> tuple[np.ndarray, str, int]:
    on_sphere = "manifold" in draw.options

    def flat(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _evaluator(draw.fun, on_sphere)(x.astype(draw.x0.dtype), *draw.args)
        return float(value), np.asarray(gradient, float)

    bounds = scipy.optimize.Bounds(draw.options.get("lower", -np.inf))
    found = scipy.optimize.minimize(flat, draw.x0, jac=True, bounds=bounds, method="L-BFGS-B")
    x = found.x / (np.linalg.norm(found.x) if on_sphere else 1)
    return x, "CONVERGED" if found.success else "FAILED", found.njev


def solve(draw: Draw, solver: str = "jaxcg", **options: Any) -> Run:
    dtype = draw.x0.dtype.name
    with jax.enable_x64(dtype == "float64"):
        if solver == "jaxcg":
            found = jaxcg.minimize(draw.fun, draw.x0, draw.args, **draw.options, **options)
            x, status, gradients = found.x, jaxcg.Status(found.status).name, found.njev
        else:
            x, status, gradients = _lbfgsb(draw)
    error = np.inf if draw.error is None else float(draw.error(np.asarray(x, float)))
    wanted = "NO_MINIMUM" if draw.error is None else "CONVERGED"
    right = status == wanted and (draw.error is None or error <= ERROR[dtype])
    return Run(
        right=right,
        false=status in ("CONVERGED", "NO_MINIMUM") and not right,
        resolvable=bool(draw.condition * np.finfo(dtype).eps <= 0.1),
        gradients=int(gradients),
        status=status,
        error=error,
    )


def measure(name: str, dtype: str, sizes: tuple[int, ...], count: int) -> Record:
    problems = [draw for n in sizes for draw in draws(name, n, dtype, count)]

    def tally(runs: list[Run]) -> Record:
        return {
            "resolvable": sum(run.resolvable for run in runs),
            "right": sum(run.right and run.resolvable for run in runs),
            "false": sum(run.false for run in runs),
            "gradients": int(np.median([run.gradients for run in runs])),
        }

    solvers = {solver: tally([solve(draw, solver) for draw in problems]) for solver in SOLVERS}
    jax.clear_caches()
    return {"problem": name, "dtype": dtype, "draws": len(problems), "solvers": solvers}
