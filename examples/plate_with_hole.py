"""Stretch a rubber disc with a hole in it, on a mesh of triangles, with no options.

The solver finds the elements in the energy, and factors their sparse Hessian. Nothing is held. By
Kirsch's solution, the stress beside the hole is three times the one applied.
"""

import argparse
import sys
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import Delaunay

import jaxcg

RADIUS, PULL = 30.0, 0.005  # in units of the hole's radius, and of the shear modulus


def mesh(around: int) -> tuple[np.ndarray, np.ndarray]:
    """Rings of nodes, which crowd towards the hole. The inner ones are jittered."""
    rings = round(around * np.log(RADIUS) / (2 * np.pi))
    ring, place = np.indices((rings + 1, around)).reshape(2, -1)
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, (2, ring.size)) * (ring % rings > 0)
    angle = 2 * np.pi * (place + ring / 2 + jitter[0]) / around
    radius = RADIUS ** ((ring + jitter[1]) / rings)
    points = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    triangles = Delaunay(points).simplices
    return points, triangles[ring[triangles].max(1) > 0]


def density(strain: jax.Array) -> jax.Array:
    """The neo-Hookean energy for a unit of area, given the displacement's gradient."""
    (a, b), (c, d) = strain
    log_j = jnp.log1p(a + d + a * d - b * c)
    return jnp.sum(strain**2) / 2 + a + d - log_j + log_j**2


def strains(u: jax.Array, triangles: jax.Array, inverse: jax.Array) -> jax.Array:
    return inverse @ (u[triangles[:, 1:]] - u[triangles[:, :1]])


def energy(
    u: jax.Array, triangles: jax.Array, inverse: jax.Array, area: jax.Array, load: jax.Array
) -> jax.Array:
    return area @ jax.vmap(density)(strains(u, triangles, inverse)) - jnp.sum(load * u)


def draw(
    points: np.ndarray, triangles: np.ndarray, stress: np.ndarray, title: str, path: str
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes = figure.subplots()
    colours = axes.tripcolor(*points.T, triangles, stress, edgecolors="#0003", lw=0.2)
    axes.set(xlim=(-2.6, 2.6), ylim=(-2.2, 2.2), aspect=1, title=title, xticks=[], yticks=[])
    figure.colorbar(colours, label="stress over the one applied")
    figure.savefig(path, dpi=90)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--around", type=int, default=200, help="nodes in each ring")
    parser.add_argument("--picture", default="plate_with_hole.png")
    options = parser.parse_args(argv)

    points, triangles = mesh(options.around)
    edges = points[triangles[:, 1:]] - points[triangles[:, :1]]
    inverse, area = np.linalg.inv(edges), abs(np.linalg.det(edges)) / 2
    load, rim = np.zeros_like(points), slice(-options.around, None)
    load[rim, 0] = PULL * points[rim, 0] * np.sin(2 * np.pi / options.around)
    with jax.enable_x64(True):
        result = jaxcg.minimize(energy, np.zeros_like(points), (triangles, inverse, area, load))
        stress = jax.vmap(jax.grad(density))(strains(result.x, triangles, inverse))
        stress = np.asarray(stress[:, 0, 0]) / PULL
        print(result)

    print(f"Largest stress over the one applied: {stress.max():.2f}")
    title = f"{points.size:,} variables, {result.njev} gradients"
    draw(points, triangles, stress, title, options.picture)
    if not (result.success and abs(stress.max() - 3) < 0.2):  # The mesh has an error of its own.
        sys.exit("The stress is not Kirsch's.")


if __name__ == "__main__":
    main()
