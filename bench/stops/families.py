"""Seeded problems whose answers are known by construction, at any size.

A rotation is random signs, a Hartley transform and a reflection, so it costs n log n.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Random = np.random.Generator


class Draw(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[Any, ...]
    error: Callable[[np.ndarray], float] | None  # beside the answer's size; None for no minimum
    condition: float = 1.0  # of the Hessian in balanced units, flat directions aside
    options: dict[str, Any] = {}  # noqa: RUF012


def rotation(n: int, random: Random) -> np.ndarray:
    normal = random.normal(size=n)
    return np.stack([random.choice([-1.0, 1.0], n), normal / np.linalg.norm(normal)])


def _hartley(v: Any, xp: Any) -> Any:
    spectrum = xp.fft.fft(v, norm="ortho")
    return spectrum.real - spectrum.imag


def rotate(q: Any, x: Any, xp: Any = jnp) -> Any:
    y = _hartley(q[0] * x, xp)
    return y - 2 * q[1] * xp.sum(q[1] * y)


def unrotate(q: np.ndarray, y: np.ndarray) -> np.ndarray:
    return q[0] * _hartley(y - 2 * q[1] * (q[1] @ y), np)


def _from(answer: np.ndarray, seen: Callable[..., np.ndarray] = np.asarray) -> Any:
    """The error in what is `seen` of x."""
    return lambda x: abs(seen(x) - seen(answer)).max() / abs(seen(answer)).max()


def _condition(n: int, eps: float, random: Random) -> float:
    """Without a preconditioner, the steps grow as the root of this where n is large."""
    return 10 ** random.uniform(2, 6 if n > 100 else 7 if eps > 1e-10 else 12)


def _squares(x: jax.Array, q: jax.Array, s: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((s * rotate(q, x) - b) ** 2) / 2


def _valley(s: np.ndarray, random: Random) -> Draw:
    q, x = rotation(len(s), random), random.normal(size=len(s))
    return Draw(_squares, 0 * x, (q, s, s * rotate(q, x, np)), _from(x), s.min() ** -2)


def valley(n: int, eps: float, random: Random) -> Draw:
    return _valley(np.geomspace(1, _condition(n, eps, random) ** -0.5, n), random)


def one_soft_direction(n: int, eps: float, random: Random) -> Draw:
    softest = eps ** random.uniform(0.15, 0.55)
    return _valley(np.r_[softest, random.uniform(0.5, 1, n - 1)], random)


def _form(x: jax.Array, q: jax.Array, c: jax.Array, b: jax.Array) -> jax.Array:
    y = rotate(q, x)
    return jnp.sum(c * y * y) / 2 - jnp.sum(b * x)


def quadratic_form(n: int, eps: float, random: Random) -> Draw:
    """Its f has a large offset, and the curvatures lie in three clusters."""
    least = eps ** random.uniform(0.2, 0.65)
    c = np.resize([1, least, least**0.5], n) * random.uniform(0.5, 1, n)
    q, x = rotation(n, random), random.normal(size=n)
    return Draw(_form, np.ones(n), (q, c, unrotate(q, c * rotate(q, x, np))), _from(x), 1 / c.min())


def _predicted(x: Any, q: Any, columns: Any, xp: Any = jnp) -> Any:
    """Two given columns, and orthogonal ones for the other variables."""
    rows = len(columns)
    return (
        xp.sum(columns * x[:2], 1)
        + rotate(q, xp.pad(x[2:], (0, rows - len(x) + 2)), xp) * rows**0.5
    )


def _least_squares(x: jax.Array, q: jax.Array, columns: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((_predicted(x, q, columns) - y) ** 2) / 2


def _pseudo_huber(x: jax.Array, q: jax.Array, columns: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum(jnp.sqrt(1 + (_predicted(x, q, columns) - y) ** 2))


def _huber(x: jax.Array, q: jax.Array, columns: jax.Array, y: jax.Array) -> jax.Array:
    r = abs(_predicted(x, q, columns) - y)
    return jnp.mean(jnp.where(r < 1, r * r / 2, r - 0.5))


def _regression(loss: Any, *, uncentred: bool) -> Callable[..., Draw]:
    """Each row is seen twice, with opposite errors, so an even loss is least at the true x."""

    def draw(n: int, eps: float, random: Random) -> Draw:
        rows, spread = 2 * n + 20, eps ** random.uniform(0.1, 0.42)
        first = np.ones(rows) if uncentred else random.normal(size=rows)
        second = (first + spread * random.normal(size=rows)) * (
            min(1 / spread, 2e3) if uncentred else 1
        )
        q, x, columns = rotation(rows, random), random.normal(size=n), np.c_[first, second]
        errors = 0.1 * random.standard_t(3, rows)
        y = _predicted(x, q, columns, np) + np.stack([errors, -errors])
        size = max(abs(x[1] * second[0]), 1) if uncentred else 1
        return Draw(loss, 0 * x, (q, columns, y), _from(x), 4 * max(1 / spread, size) / spread)

    return draw


def _well(x: jax.Array, q: jax.Array, c: jax.Array, centre: jax.Array) -> jax.Array:
    y = rotate(q, x)
    return c[0] * (y[0] ** 2 - 1) ** 2 + jnp.sum(c[1:] * (y[1:] - centre) ** 2)


def saddle(n: int, eps: float, random: Random) -> Draw:
    """One direction falls, and the start has no part along it."""
    q, centre = rotation(n, random), random.normal(size=n - 1) / n**0.5
    c = np.r_[10 ** random.uniform(-3, 0), 10 ** random.uniform(0, 2, n - 1)]
    x0 = unrotate(q, np.r_[0, centre] * random.choice([0, 1, 3]))

    def error(x: np.ndarray) -> float:
        return abs(abs(rotate(q, x, np)) - abs(np.r_[1, centre])).max()

    return Draw(_well, x0, (q, c, centre), error, c.max() / c[0])


def _rayleigh(x: jax.Array, c: jax.Array) -> jax.Array:
    return jnp.sum(c * x * x)


def saddle_on_a_sphere(n: int, eps: float, random: Random) -> Draw:
    """The start is the second eigenvector."""
    c = np.r_[1 - 10 ** random.uniform(-2, 0), 1, random.uniform(1.1, 10, n - 2)]
    x0, error = 1.0 * (np.arange(n) == 1), lambda x: abs(x[1:]).max()
    return Draw(_rayleigh, x0, (c,), error, 10 / (1 - c[0]), {"manifold": "sphere"})


def _variances(x: jax.Array, a: jax.Array) -> jax.Array:
    return jnp.sum(jnp.log(1 + x * x) + a / (1 + x * x))


def saddle_on_bounds(n: int, eps: float, random: Random) -> Draw:
    """Every variable starts on its bound with no slope, and a few should leave it."""
    leaves = np.arange(n) < random.integers(1, max(n // 3, 2))
    a = np.where(leaves, random.uniform(1.2, 4, n), random.uniform(0.1, 0.8, n))
    answer = np.sqrt(np.maximum(a - 1, 0))
    return Draw(_variances, np.zeros(n), (a,), _from(answer), 10, {"lower": 0.0})


def underdetermined(n: int, eps: float, random: Random) -> Draw:
    s = np.geomspace(1, 0.1, n) * (np.arange(n) < random.integers(1, n))
    q, x = rotation(n, random), random.normal(size=n)
    b = s * rotate(q, x, np) + 0.1 * random.integers(2) * (s == 0)
    x0 = 10 ** random.uniform(-3, 0) * random.normal(size=n)
    return Draw(_squares, x0, (q, s, b), _from(x, lambda x: (s > 0) * rotate(q, x, np)), 100)


def _softmax(x: jax.Array, shares: jax.Array) -> jax.Array:
    return jax.nn.logsumexp(x) - jnp.sum(shares * x)


def redundant_categories(n: int, eps: float, random: Random) -> Draw:
    x = random.normal(size=n)
    return Draw(
        _softmax, 0 * x, (np.exp(x) / np.exp(x).sum(),), _from(x, lambda x: x - x.mean()), 10
    )


def _lengths(x: Any, pairs: Any, xp: Any = jnp) -> Any:
    points = x.reshape(-1, 2)
    return xp.sqrt(xp.sum((points[pairs[0]] - points[pairs[1]]) ** 2, 1))


def _springs(x: jax.Array, pairs: jax.Array, rest: jax.Array) -> jax.Array:
    return jnp.sum((_lengths(x, pairs) - rest) ** 2)


def free_molecule(n: int, eps: float, random: Random) -> Draw:
    """Pairs of springs pull against each other, and the whole may shift and turn."""
    count = max(n // 2, 2)
    x, first = random.normal(size=2 * count), np.tile(np.arange(count), 6)
    pairs = np.tile([first, (first + random.integers(1, count, len(first))) % count], 2)
    strain = np.outer([1, -1], random.uniform(0, 0.5, len(first))).ravel()
    rest, seen = _lengths(x, pairs, np) * (1 + strain), lambda x: _lengths(x, pairs, np)
    return Draw(_springs, x + 1e-3 * random.normal(size=len(x)), (pairs, rest), _from(x, seen), 100)


def _logistic(x: jax.Array, q: jax.Array, signs: jax.Array, ridge: jax.Array) -> jax.Array:
    margins = signs * rotate(q, jnp.pad(x, (0, len(signs) - len(x))))
    return jnp.sum(jax.nn.softplus(-margins)) + ridge * jnp.sum(x * x)


def separable(n: int, eps: float, random: Random) -> Draw:
    """A logistic fit that has no minimum."""
    q = rotation(2 * n + 6, random)
    signs = np.sign(rotate(q, np.pad(random.normal(size=n), (0, n + 6)), np))
    return Draw(_logistic, np.zeros(n), (q, signs, np.zeros(())), None)


def _tails(x: jax.Array, q: jax.Array, c: jax.Array, ridge: jax.Array) -> jax.Array:
    y = rotate(q, x)
    return jnp.sum(c * jnp.exp(-y) + ridge * y * y / 2)


def distant_minimum(n: int, eps: float, random: Random) -> Draw:
    """It looks like a fit with no minimum, until a faint ridge takes over."""
    ridge, q = eps ** random.uniform(0.3, 1), rotation(n, random)
    y = -np.log(ridge) + random.uniform(-4, -2, n)
    c = ridge * y * np.exp(y)
    return Draw(_tails, np.zeros(n), (q, c, np.asarray(ridge)), _from(unrotate(q, y)), 10)


BY_NAME: dict[str, Callable[[int, float, Random], Draw]] = {
    "valley": valley,
    "one_soft_direction": one_soft_direction,
    "quadratic_form": quadratic_form,
    "collinear": _regression(_least_squares, uncentred=False),
    "uncentred": _regression(_least_squares, uncentred=True),
    "collinear_huber": _regression(_huber, uncentred=False),
    "uncentred_pseudo_huber": _regression(_pseudo_huber, uncentred=True),
    "saddle": saddle,
    "saddle_on_bounds": saddle_on_bounds,
    "saddle_on_a_sphere": saddle_on_a_sphere,
    "underdetermined": underdetermined,
    "redundant_categories": redundant_categories,
    "free_molecule": free_molecule,
    "separable": separable,
    "distant_minimum": distant_minimum,
}
HELD_OUT = "quadratic_form", "collinear_huber", "saddle_on_a_sphere"
