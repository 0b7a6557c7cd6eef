"""Well-posed problems in natural units, where the variables are near one in size.

`guess` leads a float64 L-BFGS-B to the answer. The families in `HELD_OUT` were not run while the
stop's constants were chosen.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator


class Family(NamedTuple):
    fun: Callable[..., jax.Array]
    guess: np.ndarray
    data: tuple[np.ndarray, ...]
    lower: float | None = None
    upper: float | None = None


def _curve(model: Callable[..., jax.Array], truth: list[float], random: Generator) -> Family:
    t, guess = np.linspace(0.1, 4, 50), np.array(truth)
    seen = np.asarray(model(guess, t)) + 0.02 * random.normal(size=t.shape)
    return Family(lambda p, t, seen: jnp.sum((model(p, t) - seen) ** 2), guess, (t, seen))


def decay(random: Generator) -> Family:
    return _curve(lambda p, t: p[0] * jnp.exp(-t / p[1]) + p[2], [2, 1.5, 1], random)


def peak(random: Generator) -> Family:
    def model(p: jax.Array, t: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]

    return _curve(model, [2, 1.8, 1, 0.5], random)


def saturation(random: Generator) -> Family:
    return _curve(lambda p, t: p[0] * t / (p[1] + t), [3, 0.8], random)._replace(lower=0)


def lifetimes(random: Generator) -> Family:
    """A Weibull likelihood."""

    def fun(p: jax.Array, t: jax.Array) -> jax.Array:
        z = t / p[0]
        return -jnp.sum(jnp.log(p[1] / p[0]) + (p[1] - 1) * jnp.log(z) - z ** p[1])

    return Family(fun, np.array([1, 1.7]), (random.weibull(1.7, 50),))


def _design(random: Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Features that share a mean, and true weights."""
    features = (random.normal(size=(5 * size + 50, size)) + 0.5) / np.sqrt(size)
    return features, random.normal(size=size)


def _logistic(random: Generator, size: int) -> Family:
    features, truth = _design(random, size)
    labels = np.sign(features @ truth + random.logistic(size=len(features)))

    def fun(w: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.softplus(-labels * (features @ w))) + jnp.sum(w**2) / 10

    return Family(fun, truth, (features, labels))


def _non_negative(random: Generator, size: int) -> Family:
    features, truth = _design(random, size)
    seen = features @ truth + 0.1 * random.normal(size=len(features))
    return Family(lambda w, a, b: jnp.sum((a @ w - b) ** 2), abs(truth), (features, seen), lower=0)


def logistic(random: Generator) -> Family:
    return _logistic(random, 10)


def non_negative(random: Generator) -> Family:
    return _non_negative(random, 20)


def wide_logistic(random: Generator) -> Family:
    return _logistic(random, 150)


def wide_non_negative(random: Generator) -> Family:
    return _non_negative(random, 100)


def smoothing(random: Generator) -> Family:
    """A robust chain of 1,000."""
    seen = np.sin(np.linspace(0, 20, 1000)) + 0.2 * random.standard_t(4, 1000)

    def fun(x: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.sum(jnp.logaddexp(x - seen, seen - x)) + 5 * jnp.sum(jnp.diff(x) ** 2)

    return Family(fun, seen, (seen,))


def counts(random: Generator) -> Family:
    """Poisson regression."""
    features, truth = _design(random, 40)

    def fun(w: jax.Array, features: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.sum(jnp.exp(features @ w) - seen * (features @ w))

    return Family(fun, truth, (features, 1.0 * random.poisson(np.exp(features @ truth))))


def ringing(random: Generator) -> Family:
    def model(p: jax.Array, t: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) + p[4]

    return _curve(model, [2, 0.5, 2, 0.6, 0.4], random)


def image(random: Generator) -> Family:
    """Edge-preserving denoising of 40 x 40 pixels, between black and white."""
    seen = np.kron(random.integers(2, size=(5, 5)), np.ones((8, 8)))
    seen = seen + 0.3 * random.normal(size=seen.shape)

    def fun(u: jax.Array, seen: jax.Array) -> jax.Array:
        edges = sum(jnp.sum(jnp.sqrt(0.05 + jnp.diff(u, axis=axis) ** 2)) for axis in (0, 1))
        return jnp.sum((u - seen) ** 2) + 0.3 * edges

    return Family(fun, seen.clip(0, 1), (seen,), lower=0, upper=1)


ALL = (
    decay,
    peak,
    saturation,
    lifetimes,
    logistic,
    non_negative,
    wide_logistic,
    wide_non_negative,
    smoothing,
    counts,
    ringing,
    image,
)
BY_NAME = {make.__name__: make for make in ALL}
HELD_OUT = "counts", "ringing", "image"
