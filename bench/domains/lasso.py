"""L1 fits, beside L-BFGS-B on the split form w = u - v, and checked against scikit-learn."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from sklearn import datasets, linear_model, preprocessing

import jaxcg
from bench.store import Record

SHARES = 0.1, 0.01  # of the least penalty at which every weight is zero
_TOLERANCE = 1e-7  # of the gradient at zero
_MOST = 20_000


class Fit(NamedTuple):
    features: np.ndarray
    y: np.ndarray
    ridge: float = 0.0  # as a share of the penalty


def _planted(features: np.ndarray, random: np.random.Generator, ridge: float = 0.0) -> Fit:
    rows, columns = features.shape
    truth = random.normal(size=columns) * (random.random(columns) < 0.1 * min(rows / columns, 1))
    y = features @ (truth / features.std(0)) + 0.3 * random.normal(size=rows)
    return Fit(features=features, y=y, ridge=ridge)


def diabetes(random: np.random.Generator) -> Fit:
    features, y = datasets.load_diabetes(return_X_y=True)
    return Fit(features=features, y=y - y.mean())


def interactions(random: np.random.Generator) -> Fit:
    """The same, with every product of two features."""
    features, y, _ = diabetes(random)
    products = preprocessing.PolynomialFeatures(interaction_only=True, include_bias=False)
    return Fit(features=preprocessing.scale(products.fit_transform(features)), y=y)


def tall(random: np.random.Generator) -> Fit:
    return _planted(random.normal(size=(2000, 500)), random)


def wide(random: np.random.Generator) -> Fit:
    return _planted(random.normal(size=(300, 2000)), random)


def correlated(random: np.random.Generator) -> Fit:
    """An elastic net, on features that share ten factors."""
    common = random.normal(size=(400, 10)) @ random.normal(size=(10, 1000)) / 2
    return _planted(common + random.normal(size=common.shape), random, ridge=0.5)


def unscaled(random: np.random.Generator) -> Fit:
    return _planted(random.normal(size=(1000, 300)) * 10 ** random.uniform(-1, 1, 300), random)


def digits(random: np.random.Generator) -> Fit:
    """One handwritten digit as a sum of the others."""
    images = datasets.load_digits().data
    return Fit(features=images[1:].T, y=images[0])


ALL: tuple[Callable[..., Fit], ...] = (
    diabetes,
    interactions,
    tall,
    wide,
    correlated,
    unscaled,
    digits,
)


def misfit(w: jax.Array, features: jax.Array, y: jax.Array, ridge: float) -> jax.Array:
    return jnp.mean((features @ w - y) ** 2) / 2 + ridge / 2 * jnp.sum(w * w)


def _split(args: tuple, l1: float, gtol: float) -> tuple[int, bool]:
    evaluate, size = jax.jit(jax.value_and_grad(misfit)), args[0].shape[1]

    def both(parts: np.ndarray) -> tuple[float, np.ndarray]:
        value, g = evaluate(parts[:size] - parts[size:], *args)
        return float(value) + l1 * parts.sum(), np.r_[g, -g] + l1

    options = {"gtol": gtol, "ftol": 0, "maxfun": _MOST, "maxiter": _MOST}
    found = scipy.optimize.minimize(
        both,
        np.zeros(2 * size),
        jac=True,
        bounds=scipy.optimize.Bounds(0, np.inf),
        method="L-BFGS-B",
        options=options,
    )
    return found.njev, abs(np.minimum(found.x, found.jac)).max() <= gtol


def measure(quick: bool) -> Iterator[Record]:
    for make in ALL[:1] if quick else ALL:
        features, y, ridge = make(np.random.default_rng(0))
        largest = abs(features.T @ y).max() / len(y)
        for share in SHARES:
            l1, gtol = share * largest, _TOLERANCE * largest
            args = jnp.asarray(features), jnp.asarray(y), ridge * l1
            ours = jaxcg.minimize(misfit, np.zeros(features.shape[1]), args, l1=l1, gtol=gtol)
            model = linear_model.ElasticNet(l1 * (1 + ridge), l1_ratio=1 / (1 + ridge), tol=1e-13)
            best = model.set_params(fit_intercept=False, max_iter=10**6).fit(features, y).coef_
            gradients, solved = _split(args, l1, gtol)
            yield {
                "problem": f"{make.__name__}, {share}",
                "n": len(best),
                "gradients": int(ours.njev),
                "solved": bool(ours.success),
                "peer_gradients": gradients,
                "peer_solved": solved,
                "same_support": np.array_equal(ours.x == 0, best == 0),
                "excess": float(ours.fun / (misfit(best, *args) + l1 * abs(best).sum()) - 1),
            }
