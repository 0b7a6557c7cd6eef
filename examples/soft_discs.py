"""Relax jammed soft discs with jax-md, whose neighbour list is carried through the solve."""

import argparse
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax_md import energy, space

import jaxcg

DIAMETERS = np.array([1.0, 1.4])  # a mixture, which does not crystallise
PACKING = 0.9


class System(NamedTuple):
    start: np.ndarray
    species: np.ndarray
    side: float
    neighbours: Any
    energy: Callable[..., jax.Array]


def make_system(count: int, seed: int = 0) -> System:
    species = np.arange(count) % 2
    side = float(np.sqrt(np.sum(np.pi / 4 * DIAMETERS[species] ** 2) / PACKING))
    neighbours, total = energy.soft_sphere_neighbor_list(
        space.periodic(side)[0],
        side,
        species=jnp.asarray(species),
        sigma=jnp.asarray(DIAMETERS[:, None] + DIAMETERS) / 2,
        dr_threshold=0.4,
    )
    start = np.random.default_rng(seed).uniform(0, side, (count, 2))
    return System(start=start, species=species, side=side, neighbours=neighbours, energy=total)


def relax(system: System, gtol: float) -> jaxcg.Result:
    def objective(positions: jax.Array, neighbours: Any) -> tuple[jax.Array, Any]:
        positions = positions % system.side
        neighbours = neighbours.update(positions)  # it is rebuilt only if a disc has gone far
        value = system.energy(positions, neighbor=neighbours)
        # A list that has overflowed misses pairs. The search retreats from a NaN.
        return jnp.where(neighbours.did_buffer_overflow, jnp.nan, value), neighbours

    first = system.neighbours.allocate(jnp.asarray(system.start))
    return jaxcg.minimize(objective, system.start, carry=first, gtol=gtol, maxiter=100_000)


def check(system: System, positions: jax.Array) -> tuple[float, float]:
    """The energy and the largest force, by a fresh list."""
    positions = positions % system.side
    fresh = system.neighbours.allocate(positions)
    value, forces = jax.jit(jax.value_and_grad(system.energy))(positions, neighbor=fresh)
    return float(value), float(abs(forces).max())


def draw(system: System, positions: np.ndarray, path: str) -> None:
    from matplotlib.collections import EllipseCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    sizes, colours = DIAMETERS[system.species], np.array(["C0", "C1"])[system.species]
    stages = {"Start": system.start, "Relaxed": positions % system.side}
    for axes, (title, centres) in zip(figure.subplots(1, 2), stages.items(), strict=True):
        placing = {"units": "xy", "offsets": centres, "offset_transform": axes.transData}
        axes.add_collection(EllipseCollection(sizes, sizes, 0, color=colours, alpha=0.7, **placing))
        shown = 0, min(system.side, 25)
        axes.set(title=title, xlim=shown, ylim=shown, xticks=[], yticks=[], aspect=1)
    figure.savefig(path, dpi=80)


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--discs", type=int, default=4096)
    parser.add_argument("--picture", default="soft_discs.png")
    options = parser.parse_args(argv)

    system = make_system(options.discs)
    result = relax(system, gtol=1e-8)
    value, force = check(system, result.x)
    print(result)
    print(f"By a fresh list the energy is {value:.12g}, and the largest force {force:.1e}")
    draw(system, np.asarray(result.x), options.picture)
    if not (result.success and force < 2e-8 and np.isclose(value, result.fun, rtol=1e-10)):
        sys.exit("The discs did not relax.")


if __name__ == "__main__":
    main()
