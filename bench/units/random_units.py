"""Solve a family with each variable, and f, in a random unit, from within 25% of its answer."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from bench.store import Record
from bench.units import families
from bench.units.families import Family

DECADES = {"float64": 9, "float32": 5}  # on each side of one
ERROR = {"float64": 1e-4, "float32": 1e-2}  # the most in a right answer, in natural units


class Draw(NamedTuple):
    x0: np.ndarray
    args: tuple[np.ndarray, ...]  # the units of x and of f, and the data
    lower: np.ndarray | None
    upper: np.ndarray | None


class Run(NamedTuple):
    error: float
    claimed: bool
    gradients: int


def _lbfgsb(evaluate: Callable[..., Any], draw: Draw, **options: Any) -> Any:
    def flat(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(x.reshape(draw.x0.shape).astype(draw.x0.dtype), *draw.args)
        return float(value), np.asarray(gradient, float).ravel()

    sides = zip((draw.lower, draw.upper), (-np.inf, np.inf), strict=True)
    bounds = scipy.optimize.Bounds(*(far if b is None else np.ravel(b) for b, far in sides))
    x0 = draw.x0.ravel().astype(float)
    return scipy.optimize.minimize(flat, x0, jac=True, bounds=bounds, method="L-BFGS-B", **options)


def answer(family: Family) -> np.ndarray:
    with jax.enable_x64(True):
        evaluate = jax.jit(jax.value_and_grad(family.fun))
        draw = Draw(family.guess, family.data, family.lower, family.upper)
        found = _lbfgsb(evaluate, draw, options={"ftol": 0, "gtol": 1e-11, "maxcor": 50})
    return found.x.reshape(family.guess.shape)


def _draw(family: Family, best: np.ndarray, dtype: str, random: np.random.Generator) -> Draw:
    units, f_unit = (10 ** (DECADES[dtype] * random.uniform(-1, 1, s)) for s in (best.shape, ()))
    units = units.astype(dtype)
    # A variable that ends on a bound starts away from it.
    start = np.where(best == 0, 0.1, best) * random.uniform(0.75, 1.25, best.shape)
    lower, upper = (None if b is None else b * units for b in (family.lower, family.upper))
    args = tuple(np.asarray(array, dtype) for array in (units, f_unit, *family.data))
    return Draw(x0=(start * units).astype(dtype), args=args, lower=lower, upper=upper)


def runs(name: str, dtype: str, draws: int, solver: str, **options: Any) -> Iterator[Run]:
    """Both solvers have their default settings, and get the same draws."""
    random = np.random.default_rng(0)
    with jax.enable_x64(True):
        family = families.BY_NAME[name](random)
    best = answer(family)

    def fun(x: jax.Array, units: jax.Array, f_unit: jax.Array, *data: jax.Array) -> jax.Array:
        return f_unit * family.fun(x / units, *data)

    evaluate = jax.jit(jax.value_and_grad(fun))
    for _ in range(draws):
        draw = _draw(family, best, dtype, random)
        with jax.enable_x64(dtype == "float64"):
            if solver == "jaxcg":
                bounds = {"lower": draw.lower, "upper": draw.upper}
                found = jaxcg.minimize(fun, draw.x0, draw.args, **bounds, **options)
            else:
                found = _lbfgsb(evaluate, draw)
        error = jnp.max(abs(np.reshape(found.x, best.shape) / draw.args[0] - best))
        yield Run(error=float(error), claimed=bool(found.success), gradients=int(found.njev))


def tally(found: list[Run], dtype: str) -> Record:
    """A run is right if it is close and says so, and false if it says so but is not."""
    verdicts = Counter((run.claimed, run.error <= ERROR[dtype]) for run in found)
    gradients = int(np.median([run.gradients for run in found]))
    return {"right": verdicts[True, True], "false": verdicts[True, False], "gradients": gradients}


def measure(name: str, dtype: str, draws: int) -> Record:
    solvers = {s: tally(list(runs(name, dtype, draws, s)), dtype) for s in ("jaxcg", "L-BFGS-B")}
    size = families.BY_NAME[name](np.random.default_rng(0)).guess.size
    jax.clear_caches()
    return {"problem": name, "dtype": dtype, "n": size, "draws": draws, "solvers": solvers}
