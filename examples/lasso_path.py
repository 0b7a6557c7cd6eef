"""Follow the lasso's weights as its penalty falls, starting each fit from the last.

The data are Efron, Hastie, Johnstone and Tibshirani's diabetes study, which ships with
scikit-learn.
"""

import argparse
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from sklearn import datasets, linear_model

import jaxcg


def misfit(model: dict[str, jax.Array], features: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((features @ model["weights"] + model["bias"] - y) ** 2) / 2


def draw(penalties: np.ndarray, path: np.ndarray, names: list[str], picture: str) -> None:
    figure = Figure(figsize=(5.5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.semilogx(penalties, path, label=names)
    axes.set(xlabel="Penalty", ylabel="Weight")
    figure.legend(loc="outside right")
    figure.savefig(picture, dpi=80)


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--penalties", type=int, default=60, help="how many to fit")
    parser.add_argument("--picture", default="lasso_path.png")
    options = parser.parse_args(argv)

    study = datasets.load_diabetes()
    data, penalties = (study.data, study.target), np.geomspace(3, 1e-3, options.penalties)
    model, path, gradients = {"weights": np.zeros(study.data.shape[1]), "bias": 0.0}, [], 0
    for penalty in penalties:
        result = jaxcg.minimize(misfit, model, data, l1={"weights": penalty, "bias": None})
        if not result.success:
            sys.exit(result.message)
        model, gradients = result.x, gradients + result.njev
        path.append(model["weights"])

    fits = (linear_model.Lasso(penalty, tol=1e-14, max_iter=10**5) for penalty in penalties)
    ours, theirs = np.array(path), np.array([fit.fit(*data).coef_ for fit in fits])
    difference = abs(ours - theirs).max()
    print(f"{len(path)} fits in {gradients} gradients, with {np.sum(ours == 0)} exact zeros")
    print(f"scikit-learn's weights differ by {difference:.1e}")
    draw(penalties, ours, study.feature_names, options.picture)
    if difference > 1e-3 or np.any((ours == 0) != (theirs == 0)):
        sys.exit("The path disagrees with scikit-learn's.")


if __name__ == "__main__":
    main()
