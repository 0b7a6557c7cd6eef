"""NIST's nonlinear regressions, as sif2jax has them, fitted in float32 from each given start."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.extend.core import jaxpr_as_fun

import jaxcg
from bench.cutest import problems
from bench.store import Record

# The residual sums of squares certified by NIST's Statistical Reference Datasets.
CERTIFIED = {
    "BENNETT5LS": 5.2404744073e-04,
    "BOXBODLS": 1.1680088766e03,
    "CHWIRUT1LS": 2.3844771393e03,
    "CHWIRUT2LS": 5.1304802941e02,
    "DANIWOODLS": 4.3173084083e-03,
    "GAUSS1LS": 1.3158222432e03,
    "GAUSS2LS": 1.2475282092e03,
    "GAUSS3LS": 1.2444846360e03,
    "HAHN1LS": 1.5324382854e00,
    "KIRBY2LS": 3.9050739624e00,
    "LANCZOS1LS": 1.4307867721e-25,
    "LANCZOS2LS": 2.2299428125e-11,
    "MGH09LS": 3.0750560385e-04,
    "MGH10LS": 8.7945855171e01,
    "MGH17LS": 5.4648946975e-05,
    "MISRA1ALS": 1.2455138894e-01,
    "MISRA1BLS": 7.5464681533e-02,
    "MISRA1CLS": 4.0966836971e-02,
    "MISRA1DLS": 5.6419295283e-02,
    "NELSONLS": 3.7976833176e00,
    "RAT42LS": 8.0565229338e00,
    "RAT43LS": 8.7864049080e03,
    "ROSZMAN1LS": 4.9484847331e-04,
}
REACHED = 0.01  # f is within this share of the certified value
LOWERED = 0.05  # a success is false if float64 lowers f by this share, and by more than rounding
_NEIGHBOURS = 32  # of a point, among which float32's rounding of f is measured


def _residuals(objective: Callable[..., Any], x: np.ndarray) -> Callable[..., Any]:
    """sif2jax gives only the sum of squares, so the trace is cut before its last squaring."""
    traced = jax.make_jaxpr(objective)(x)
    equations = traced.jaxpr.eqns
    last = max(i for i, e in enumerate(equations) if _squares(e))
    cut = traced.jaxpr.replace(
        eqns=equations[:last], outvars=[equations[last].invars[0]], debug_info=None
    )
    evaluate = jaxpr_as_fun(traced.replace(jaxpr=cut))
    residuals = jax.jit(lambda x: evaluate(x)[0].ravel())
    np.testing.assert_allclose(jnp.sum(residuals(x) ** 2), objective(x), rtol=1e-4)
    return residuals


def _squares(equation: Any) -> bool:
    name, inputs = equation.primitive.name, equation.invars
    twice = name == "mul" and inputs[0] is inputs[1]
    return twice or name == "square" or (name == "integer_pow" and equation.params["y"] == 2)


def _least_squares(objective: Callable[..., Any], x0: np.ndarray, **options: Any) -> Any:
    residuals = _residuals(objective, x0)
    # Far out on a plateau a slope may be zero times infinity, which SciPy would refuse.
    slopes = jax.jit(lambda x: jax.numpy.nan_to_num(jax.jacfwd(residuals)(x)))

    def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x: np.asarray(function(x.astype(x0.dtype)), float)

    with np.errstate(all="ignore"):
        return scipy.optimize.least_squares(
            on_host(residuals), x0.astype(float), on_host(slopes), **options
        )


def _judge(problem: Any, x: np.ndarray, claimed: bool) -> Record:
    def objective(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem.args)

    x = np.asarray(x, np.float32)
    units = np.random.default_rng(0).integers(-1, 2, (_NEIGHBOURS, x.size))
    near = (x + np.spacing(x) * units).astype(np.float32)
    with jax.enable_x64(False):
        rounded = np.asarray(jax.jit(jax.vmap(objective))(near), float)
    with jax.enable_x64(True):
        f = float(objective(x.astype(float)))
        exact = {"x_scale": "jac", "ftol": 1e-14, "xtol": 1e-14, "gtol": None, "max_nfev": 2000}
        least = 2 * _least_squares(objective, x.astype(float), **exact).cost
    false = claimed and f - least > max(LOWERED * f, np.max(abs(rounded - f)))
    reached = f <= (1 + REACHED) * CERTIFIED[problem.name]
    return {"f": f, "polished": least, "claimed": claimed, "reached": reached, "false": bool(false)}


def measure(names: list[str]) -> Iterator[Record]:
    with jax.enable_x64(True):
        loaded = problems.load("unconstrained")
    for name in names:
        for start in sorted(loaded[name].provided_y0s):
            problem = dataclasses.replace(loaded[name], y0_iD=start)

            def objective(x: jax.Array, problem: Any = problem) -> jax.Array:
                return problem.objective(x, problem.args)

            with jax.enable_x64(False):
                x0 = np.asarray(problem.y0, np.float32)
                ours = jaxcg.minimize(objective, x0)
                theirs = _least_squares(objective, x0, x_scale="jac")
            solvers = {
                "jaxcg": _judge(problem, ours.x, bool(ours.success)),
                "least_squares": _judge(problem, theirs.x, bool(theirs.success)),
            }
            solvers["jaxcg"] |= {"gradients": int(ours.njev), "status": int(ours.status)}
            yield {"problem": f"{name} {start + 1}", "dtype": "float32", "solvers": solvers}
        jax.clear_caches()
