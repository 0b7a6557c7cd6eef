"""Relax a skyrmion in a chiral magnet: a grid of spins, each a unit vector.

Exchange aligns neighbours, the Dzyaloshinskii-Moriya term twists them, and a field favours spin up.
A patch of reversed spins relaxes to a knot that wraps the sphere once.
"""

import argparse
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

WIDTH = 16  # of the box, over the length in which the twist is one radian
FIELD = 0.7


def energy(spins: jax.Array, spacing: float) -> jax.Array:
    total = FIELD * spacing**2 * jnp.sum(1 - spins[..., 2])
    for axis in (0, 1):
        ahead, other = jnp.roll(spins, -1, axis), 1 - axis
        twist = spins[..., other] * ahead[..., 2] - spins[..., 2] * ahead[..., other]
        total += jnp.sum((ahead - spins) ** 2) / 2 + (-1) ** axis * spacing * jnp.sum(twist)
    return total


def patch(side: int) -> np.ndarray:
    """Down in the middle, up outside, and a whirl between. The solver makes them unit vectors."""
    x, y = np.meshgrid(*[np.linspace(-WIDTH / 2, WIDTH / 2, side)] * 2, indexing="ij")
    return np.stack([y, -x, (x * x + y * y - 9) / 3], -1)


def winding(spins: np.ndarray) -> float:
    """How often the spins cover the sphere, by the solid angles of the grid's triangles."""

    def solid_angle(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
        cosines = np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a)
        return 2 * np.arctan2(np.vecdot(a, np.cross(b, c)), 1 + cosines).sum()

    right, up, far = (np.roll(spins, -1, axes) for axes in (0, 1, (0, 1)))
    return (solid_angle(spins, right, far) + solid_angle(spins, far, up)) / (4 * np.pi)


def draw(spins: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2, 3.4), layout="constrained")
    axes, places = figure.subplots(), np.arange(0, len(spins), max(len(spins) // 24, 1))
    image = axes.imshow(spins[..., 2].T, cmap="coolwarm", origin="lower")
    arrows = spins[np.ix_(places, places)].T
    axes.quiver(places, places, arrows[0], arrows[1], pivot="middle", scale=25)
    axes.set(xticks=[], yticks=[])
    figure.colorbar(image, label="Vertical spin")
    figure.savefig(path, dpi=80)


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256, help="spins along each edge")
    parser.add_argument("--picture", default="skyrmion.png")
    options = parser.parse_args(argv)

    spacing = WIDTH / options.side
    result = jaxcg.minimize(energy, patch(options.side), (spacing,), manifold="sphere", gtol=1e-8)

    spins = np.asarray(result.x)
    torque = abs(np.cross(spins, jax.grad(energy)(spins, spacing))).max()
    print(result)
    print(f"Winding number {winding(spins):.6f}; largest torque {torque:.1e}")
    draw(spins, options.picture)
    if not (result.success and torque < 1e-7 and abs(abs(winding(spins)) - 1) < 1e-6):
        sys.exit("No skyrmion was found.")


if __name__ == "__main__":
    main()
