"""The problems, each built at about n variables from a fixed seed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.peers import Objective, Task
from examples import deblur as deblurring
from examples import ginzburg_landau as field


class Problem(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...] = ()
    gtol: float = 1e-6  # on the max norm
    gtol_float32: float = 1e-4


def dqdrtic(n: int) -> Problem:
    """A cheap quadratic with five eigenvalues, as in Liu, Ma and Yin (2020)."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)

    return Problem(fun, np.full(n, 3.0))


def raydan2(n: int) -> Problem:
    """One variable in effect, so a very short run; as in Liu, Ma and Yin (2020)."""
    return Problem(lambda x: jnp.sum(jnp.exp(x) - x), np.ones(n))


def rosenbrock(n: int) -> Problem:
    """Extended Rosenbrock. Its pairs are stored as two halves, which avoids strided access."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = jnp.split(x, 2)
        return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)

    return Problem(fun, np.repeat([-1.2, 1.0], n // 2), gtol_float32=1e-3)


def ill_conditioned(n: int) -> Problem:
    """A cheap quartic whose curvatures span three decades: a long run."""

    def fun(x: jax.Array, curvature: jax.Array) -> jax.Array:
        square = (x - 1) ** 2
        return jnp.sum(curvature * (square / 2 + square**2 / 4))

    return Problem(fun, np.zeros(n), (np.geomspace(1e-3, 1, n),), gtol_float32=1e-5)


def deblur(n: int) -> Problem:
    """The deblurring example's objective and photograph, as one vector."""
    _, blurred, transfer = deblurring.observe(math.isqrt(n))

    def fun(x: jax.Array, blurred: jax.Array, transfer: jax.Array) -> jax.Array:
        return deblurring.objective(x.reshape(blurred.shape), blurred, transfer)

    return Problem(fun, blurred.ravel(), (blurred, transfer), 3e-4, 3e-4)


def logistic(n: int) -> Problem:
    """Ridge logistic regression on n/8 synthetic samples, each with 8 of n binary features.

    Some features are far more common than others, as words are.
    """
    random = np.random.default_rng(0)
    features = (n * random.random((max(n // 8, 100), 8)) ** 2).astype(np.int32)
    margins = random.normal(size=n)[features].sum(axis=1)
    labels = np.sign(margins + random.logistic(size=margins.size))

    def fun(weights: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        margins = labels * weights[features].sum(axis=1)
        return jnp.sum(jax.nn.softplus(-margins)) + 0.5 * jnp.sum(weights**2)

    return Problem(fun, np.zeros(n), (features, labels), gtol=1e-4, gtol_float32=1e-3)


def ginzburg_landau(n: int) -> Problem:
    """The complex example's energy in real form, with no preconditioner."""
    side = math.isqrt(n // 2)  # in coherence lengths too
    # A stronger field pins the vortices, so that the solvers end at much the same minimum.
    applied = 4 * field.applied_field(side, waves=max(side // 16, 1))
    parts = np.stack([applied.real, applied.imag])

    def fun(x: jax.Array, parts: jax.Array) -> jax.Array:
        psi = x.reshape(parts.shape)
        steps = (jnp.roll(psi, 1, 1) - psi) ** 2 + (jnp.roll(psi, 1, 2) - psi) ** 2
        density = psi[0] ** 2 + psi[1] ** 2
        return jnp.sum(steps - 2 * parts * psi) + jnp.sum((1 - density) ** 2) / 2

    return Problem(fun, (parts / abs(applied)).ravel(), (parts,), gtol=1e-4, gtol_float32=1e-3)


def non_negative(n: int) -> Problem:
    """Smoothing of a noisy signal. Under x >= 0 about half of the variables end at the bound."""

    def fun(x: jax.Array, signal: jax.Array) -> jax.Array:
        return jnp.sum((x - signal) ** 2) / 2 + jnp.sum(jnp.diff(x) ** 2)

    signal = np.sin(np.arange(n) / 20) + 0.5 * np.random.default_rng(0).normal(size=n)
    return Problem(fun, np.ones(n), (signal,), gtol=1e-5)


def lean(n: int) -> Problem:
    """As cheap as an objective can be, and too ill-conditioned to finish early."""
    curvature = np.geomspace(1e-6, 1, n)
    return Problem(lambda x, c: jnp.sum(c * x * x) / 2, np.ones(n), (curvature,), 0.0, 0.0)


LARGE = (dqdrtic, raydan2, rosenbrock, ill_conditioned, deblur, logistic, ginzburg_landau)
WELL_CONDITIONED = tuple(make.__name__ for make in LARGE if make is not ill_conditioned)
BY_NAME = {make.__name__: make for make in (*LARGE, non_negative, lean)}


def load(name: str, n: int, dtype: str) -> tuple[Objective, Task]:
    """The jitted objective that all solvers share, and the task with its arrays on the device."""
    problem = BY_NAME[name](n)

    def on_device(array: np.ndarray) -> Any:
        return jnp.asarray(array.astype(dtype) if array.dtype.kind == "f" else array)

    gtol = problem.gtol if dtype == "float64" else problem.gtol_float32
    task = Task(on_device(problem.x0), tuple(map(on_device, problem.args)), gtol)
    return Objective(problem.fun), task
