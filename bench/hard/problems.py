"""Ill-conditioned problems, each built at about n variables from a fixed seed.

Each is solved when the gradient's max norm is a millionth of the start's. The families in
`HELD_OUT` were not run while the solver's constants were chosen.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.peers import Objective, Task

REDUCTION = 1e-6
MAX_GRADIENTS = 100_000


class Problem(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...] = ()
    lower: np.ndarray | None = None


def _coordinates(side: int, axes: int) -> list[np.ndarray]:
    """Of the unit square or cube, with a layer for the boundary."""
    return np.meshgrid(*[np.linspace(0, 1, side + 2)] * axes, indexing="ij")


def _area(u: jax.Array, rim: jax.Array) -> jax.Array:
    """In cells, each cut into two triangles."""
    height = (rim + jnp.pad(u, 1)) * (len(u) + 1)
    down, across = jnp.diff(height, axis=0) ** 2, jnp.diff(height, axis=1) ** 2
    return (
        jnp.sum(jnp.sqrt(1 + down[:, :-1] + across[:-1]) + jnp.sqrt(1 + down[:, 1:] + across[1:]))
        / 2
    )


def surface(n: int) -> Problem:
    """A soap film on a wavy square rim."""
    side = math.isqrt(n)
    x, y = _coordinates(side, 2)
    rim = 0.3 * np.sin(2 * np.pi * x) * np.cos(np.pi * y) + 0.2 * y**2
    rim[1:-1, 1:-1] = 0
    return Problem(_area, np.zeros((side, side)), (rim,))


def obstacle(n: int) -> Problem:
    """That film, held up by a dome."""
    film = surface(n)
    x, y = (c[1:-1, 1:-1] for c in _coordinates(len(film.x0), 2))
    dome = 0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.45) ** 2)
    return film._replace(x0=np.maximum(dome, 0), lower=dome)


def _diffusion(u: jax.Array, conductivity: jax.Array) -> jax.Array:
    field, flows = jnp.pad(u, 1), 0.0
    for axis in range(u.ndim):
        between = jax.lax.slice_in_dim(conductivity, 1, None, axis=axis)
        flows += jnp.sum(between * jnp.diff(field, axis=axis) ** 2) / 2
    return flows + jnp.sum(jnp.cosh(u) - 20 * u) / len(u) ** 2


def diffusion_2d(n: int) -> Problem:
    """Steady flow with a source and a sink, through rock that varies a thousandfold."""
    side = math.isqrt(n)
    x, y = _coordinates(side, 2)
    conductivity = 10 ** (1.5 * np.sin(7 * x) * np.cos(5 * y + 3 * x))
    return Problem(_diffusion, np.zeros((side, side)), (conductivity,))


def diffusion_3d(n: int) -> Problem:
    side = round(n ** (1 / 3))
    x, y, z = _coordinates(side, 3)
    conductivity = 10 ** (1.5 * np.sin(6 * x + 2 * z) * np.cos(4 * y - 5 * z))
    return Problem(_diffusion, np.zeros((side,) * 3), (conductivity,))


def hyperelastic(n: int) -> Problem:
    """A neo-Hookean square, clamped on one side, that sags under its weight."""
    side = math.isqrt(n // 2)

    def energy(down: jax.Array, across: jax.Array) -> jax.Array:
        a, b, c, d = 1 + down[..., 0], across[..., 0], down[..., 1], 1 + across[..., 1]
        swelling = jnp.log(a * d - b * c)
        return jnp.sum((a * a + b * b + c * c + d * d - 2) / 2 - swelling + swelling**2)

    def fun(u: jax.Array) -> jax.Array:
        moved = jnp.pad(u, ((1, 0), (0, 0), (0, 0))) * side
        down, across = jnp.diff(moved, axis=0), jnp.diff(moved, axis=1)[1:]
        elastic = (energy(down[:, :-1], across) + energy(down[:, 1:], across)) / 2
        return elastic + 0.1 * jnp.sum(u[..., 1])

    return Problem(fun, np.zeros((side, side, 2)))


def inpainting(n: int) -> Problem:
    """A thin plate through one pixel in fifty of a photograph."""
    from skimage import data, transform

    side = math.isqrt(n)
    image = transform.resize(data.camera(), (side, side))
    seen = 1.0 * (np.random.default_rng(0).random(image.shape) < 0.02)

    def fun(u: jax.Array, image: jax.Array, seen: jax.Array) -> jax.Array:
        twist = jnp.diff(jnp.diff(u, axis=0), axis=1)
        bending = jnp.sum(jnp.diff(u, 2, 0) ** 2) + jnp.sum(jnp.diff(u, 2, 1) ** 2)
        return 50 * jnp.sum(seen * (u - image) ** 2) + bending + 2 * jnp.sum(twist**2)

    return Problem(fun, np.full(image.shape, 0.5), (image, seen))


def track(n: int) -> Problem:
    """A path in space, smoothed through positions with heavy-tailed errors."""
    times = np.linspace(0, 1, n // 3)[:, None]
    noise = np.random.default_rng(0).standard_t(3, (len(times), 3))

    def fun(path: jax.Array, seen: jax.Array) -> jax.Array:
        misfit = jnp.logaddexp(path - seen, seen - path)
        return jnp.sum(misfit) + 1e5 * jnp.sum(jnp.diff(path, 2, 0) ** 2)

    return Problem(fun, np.zeros(noise.shape), (np.sin(times * [20, 31, 9]) + 0.1 * noise,))


def sparse_regression(n: int) -> Problem:
    """Logistic regression on texts of ten words, some words far more common than others."""
    random = np.random.default_rng(0)
    words = (n * random.random((n, 10)) ** 6).astype(np.int32)
    labels = np.sign(random.normal(size=n)[words].sum(1) + random.logistic(size=len(words)))

    def fun(weights: jax.Array, words: jax.Array, labels: jax.Array) -> jax.Array:
        margins = labels * weights[words].sum(1)
        return jnp.sum(jax.nn.softplus(-margins)) + 0.1 * jnp.sum(weights**2)

    return Problem(fun, np.zeros(n), (words, labels))


def unscaled_glm(n: int) -> Problem:
    """Poisson regression on sparse features, whose units span four decades."""
    random = np.random.default_rng(0)
    units = 10 ** random.uniform(0, 4, n)
    columns = random.integers(n, size=(n, 4)).astype(np.int32)
    features = random.normal(size=columns.shape) * units[columns]
    counts = random.poisson(
        np.exp((features * (0.2 * random.normal(size=n) / units)[columns]).sum(1))
    )

    def fun(weights: jax.Array, *data: jax.Array) -> jax.Array:
        columns, features, counts, units = data
        logs = jnp.sum(features * weights[columns], 1)
        return jnp.sum(jnp.exp(logs) - counts * logs) + jnp.sum((units * weights) ** 2) / 2

    return Problem(fun, np.zeros(n), (columns, features, 1.0 * counts, units))


SCALABLE = (
    surface,
    obstacle,
    diffusion_2d,
    diffusion_3d,
    hyperelastic,
    inpainting,
    track,
    sparse_regression,
    unscaled_glm,
)
BY_NAME = {make.__name__: make for make in SCALABLE}
HELD_OUT = ("hyperelastic", "unscaled_glm")


def load(name: str, n: int) -> tuple[Objective, Task]:
    return as_task(BY_NAME[name](n))


def as_task(problem: Problem) -> tuple[Objective, Task]:
    objective = Objective(problem.fun)
    x0, *args = (jnp.asarray(array) for array in (problem.x0, *problem.args))
    gtol = REDUCTION * float(abs(objective.gradient(x0, *args)).max())
    bounds: Any = None
    if problem.lower is not None:
        bounds = jnp.asarray(problem.lower), jnp.full_like(x0, jnp.inf)
    return objective, Task(x0, tuple(args), gtol, MAX_GRADIENTS, bounds=bounds)
