"""Small models whose variables are all coupled, so that only quasi-Newton memory helps."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from bench.hard.problems import Problem

_LAYERS = (1, 16, 16, 1)  # 321 weights


def _network(weights: jax.Array, at: jax.Array) -> jax.Array:
    hidden = at[None]
    for into, out in itertools.pairwise(_LAYERS):
        matrix, bias, weights = jnp.split(weights, [into * out, (into + 1) * out])
        total = hidden @ matrix.reshape(into, out) + bias
        hidden = jnp.tanh(total)
    return total[0]


def _residuals(weights: jax.Array, points: jax.Array, source: jax.Array) -> jax.Array:
    bend = jax.vmap(jax.grad(jax.grad(_network, 1), 1), (None, 0))(weights, points)
    ends = jax.vmap(_network, (None, 0))(weights, points[np.array([0, -1])])
    return jnp.mean((bend + source) ** 2) + jnp.sum(ends**2)


def pinn(seed: int) -> Problem:
    """A network that is to solve -u'' = source on [-1, 1] with u = 0 at the ends, in float32."""
    random, parts = np.random.default_rng(seed), []
    for into, out in itertools.pairwise(_LAYERS):
        parts += [random.normal(size=into * out) / np.sqrt(into), np.zeros(out)]
    points = np.linspace(-1, 1, 64)
    source = np.pi**2 * (np.sin(np.pi * points) + 2 * np.sin(2 * np.pi * points))
    x0, *args = (array.astype(np.float32) for array in (np.concatenate(parts), points, source))
    return Problem(_residuals, x0, tuple(args))


def hierarchical(seed: int, groups: int = 150) -> Problem:
    """Logistic regression with an intercept and a slope for each group, and their common means."""
    random = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), np.ceil(random.lognormal(3, 1, groups)).astype(int))
    dose = random.normal(5, 2, len(group))
    truth = random.normal([-2, 0.4], [0.5, 0.1], (groups, 2))[group]
    labels = np.sign(truth[:, 0] + truth[:, 1] * dose + random.logistic(size=len(group)))

    def fun(x: jax.Array, group: jax.Array, dose: jax.Array, labels: jax.Array) -> jax.Array:
        means, log_spreads, own = x[:2], x[2:4], x[4:].reshape(groups, 2)
        intercept, slope = (means + jnp.exp(log_spreads) * own)[group].T
        prior = jnp.sum(own**2) + jnp.sum(means**2) / 100 + 25 * jnp.sum((log_spreads + 1.5) ** 2)
        return jnp.sum(jax.nn.softplus(-labels * (intercept + slope * dose))) + prior / 2

    return Problem(fun, np.zeros(4 + 2 * groups), (group.astype(np.int32), dose, labels))
