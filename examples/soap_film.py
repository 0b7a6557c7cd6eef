"""Find a soap film on a grid of a million points, with no options.

The solver notices that the run is slow, and learns a multilevel preconditioner. The rim is that of
Scherk's surface, so the answer is known.
"""

import argparse
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

HALF_WIDTH = 1.2  # Scherk's surface stands upright at pi / 2


def area(inside: jax.Array, rim: jax.Array) -> jax.Array:
    """In cells, each cut into two triangles."""
    height = (rim + jnp.pad(inside, 1)) * (len(rim) - 1) / (2 * HALF_WIDTH)
    down, across = jnp.diff(height, axis=0) ** 2, jnp.diff(height, axis=1) ** 2
    upper, lower = 1 + down[:, :-1] + across[:-1], 1 + down[:, 1:] + across[1:]
    return jnp.sum(jnp.sqrt(upper) + jnp.sqrt(lower)) / 2


def draw(film: np.ndarray, result: jaxcg.Result, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.5, 3.6), layout="constrained")
    axes = figure.add_subplot(projection="3d")
    axes.plot_surface(*np.indices(film.shape), film, cmap="viridis")
    axes.set(title=f"{film.size:,} variables, {result.njev} gradients", xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="points along each edge")
    parser.add_argument("--picture", default="soap_film.png")
    options = parser.parse_args(argv)

    profile = np.log(np.cos(np.linspace(-HALF_WIDTH, HALF_WIDTH, options.side + 2)))
    scherk = profile[:, None] - profile[None]
    rim = scherk - np.pad(scherk[1:-1, 1:-1], 1)
    with jax.enable_x64(True):
        result = jaxcg.minimize(area, np.zeros((options.side, options.side)), (rim,))
        film = np.asarray(result.x)
        print(result)

    error = abs(film - scherk[1:-1, 1:-1]).max()
    print(f"Largest distance from Scherk's surface: {error:.1e}")
    draw(film, result, options.picture)
    if not (result.success and error < 10 / options.side**2):  # the grid's own error
        sys.exit("The film is not Scherk's surface.")


if __name__ == "__main__":
    main()
