"""Find the most probable parameters of a NumPyro model, with Laplace's error bars.

The model is a Poisson count of a decaying source over a steady background. Its parameters are in
SI units, and so differ in size by eleven decades.
"""

import argparse
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure
from numpyro import distributions
from numpyro.infer.util import log_density

import jaxcg

TRUTH = {"background": 40.0, "height": 3e4, "lifetime": 2.2e-7}
Parameters = dict[str, jax.Array]


def expected(p: Parameters, seconds: jax.Array) -> jax.Array:
    return p["height"] * jnp.exp(-seconds / p["lifetime"]) + p["background"]


def model(seconds: jax.Array, counts: jax.Array) -> None:
    typical = {"background": 100.0, "height": 1e4, "lifetime": 1e-7}
    priors = {name: distributions.LogNormal(np.log(size), 2) for name, size in typical.items()}
    p = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    numpyro.sample("counts", distributions.Poisson(expected(p, seconds)), obs=counts)


def surprise(p: Parameters, seconds: jax.Array, counts: jax.Array) -> jax.Array:
    return -log_density(model, (seconds, counts), {}, p)[0]


def draw(
    seconds: np.ndarray, counts: np.ndarray, fit: np.ndarray, errors: np.ndarray, path: str
) -> None:
    figure = Figure(figsize=(7.5, 3), layout="constrained")
    (curve, residuals), times = figure.subplots(1, 2), seconds * 1e6
    curve.semilogy(times, counts, ".", times, fit)
    curve.set(xlabel="Microseconds", ylabel="Counts")
    residuals.plot(times, counts / fit - 1, ".")
    residuals.fill_between(times, -2 * errors / fit, 2 * errors / fit, color="C1", alpha=0.5)
    residuals.set(xlabel="Microseconds", title="Relative residuals, and the fit's 2 sd")
    figure.savefig(path, dpi=80)


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bins", type=int, default=80)
    parser.add_argument("--picture", default="map_fit.png")
    options = parser.parse_args(argv)

    seconds = np.linspace(0, 2.5e-6, options.bins)
    data = seconds, np.random.default_rng(0).poisson(expected(TRUTH, seconds))
    result = jaxcg.minimize(surprise, {"background": 100, "height": 1e4, "lifetime": 1e-7}, data)
    covariance = jaxcg.inverse_hessian(surprise, result.x, data)
    errors = jax.tree.map(jnp.sqrt, covariance.diagonal())
    for name, truth in TRUTH.items():
        print(f"{name} = {result.x[name]:.5g} +/- {errors[name]:.2g}; the truth is {truth:g}")

    # With so many counts the covariance must be near the inverse of Fisher's information.
    best, as_tree = ravel_pytree(result.x)
    fit, slopes = (
        expected(result.x, seconds),
        jax.jacfwd(lambda v: expected(as_tree(v), seconds))(best),
    )
    fisher = np.sqrt(np.diag(np.linalg.inv((slopes * best).T / fit @ (slopes * best)))) * best
    spread = np.sqrt(np.sum(slopes @ covariance.todense() * slopes, axis=1))
    draw(*data, fit, spread, options.picture)
    close = all(abs(result.x[name] - truth) < 4 * errors[name] for name, truth in TRUTH.items())
    if not (
        result.success and close and np.allclose(ravel_pytree(errors)[0] / fisher, 1, atol=0.05)
    ):
        sys.exit("The fit or its errors are wrong.")


if __name__ == "__main__":
    main()
