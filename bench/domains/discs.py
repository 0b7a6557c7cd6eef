"""Soft discs with jax-md's neighbour lists, beside its FIRE with the best of three time steps."""

import statistics
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax_md import minimize, space

from bench.store import Record
from examples import soft_discs

COUNTS = 1024, 4096
_LONGEST_STEPS = 0.4, 0.6, 0.8  # FIRE's dt_max; the first is jax-md's default
_STARTS = 5  # the path is chaotic: rounding alone can double one run's count
_GTOL = 1e-8
_MOST = 20_000


def _fire(system: soft_discs.System, longest: float) -> Record:
    start, step = minimize.fire_descent(
        system.energy, space.periodic(system.side)[1], dt_max=longest
    )

    def going(carry: tuple[Any, ...]) -> jax.Array:
        return (abs(carry[0].force).max() > _GTOL) & (carry[2] < _MOST)

    def once(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, neighbours, count = carry
        neighbours = neighbours.update(state.position)
        return step(state, neighbor=neighbours), neighbours, count + 1

    positions = jnp.asarray(system.start)
    first = system.neighbours.allocate(positions)
    state, _, count = jax.lax.while_loop(going, once, (start(positions, neighbor=first), first, 1))
    value, force = soft_discs.check(system, state.position)
    return {"gradients": int(count), "solved": force <= 2 * _GTOL, "fun": value}


def _ours(system: soft_discs.System) -> Record:
    result = soft_discs.relax(system, _GTOL)
    value, force = soft_discs.check(system, result.x)
    solved = bool(result.success) and force <= 2 * _GTOL
    return {"gradients": int(result.njev), "solved": solved, "fun": value}


def _pooled(runs: list[Record]) -> Record:
    return {
        "gradients": round(statistics.geometric_mean(run["gradients"] for run in runs)),
        "solved": all(run["solved"] for run in runs),
        "fun": statistics.fmean(run["fun"] for run in runs),
        "each": [run["gradients"] for run in runs],
    }


def measure(quick: bool) -> Iterator[Record]:
    for count in (256,) if quick else COUNTS:
        systems = [soft_discs.make_system(count, seed) for seed in range(1 if quick else _STARTS)]
        ours = _pooled([_ours(system) for system in systems])
        fires = (_pooled([_fire(system, step) for system in systems]) for step in _LONGEST_STEPS)
        fire = min(fires, key=lambda runs: (not runs["solved"], runs["gradients"]))
        peer = {f"peer_{name}": value for name, value in fire.items()}
        yield {"problem": "discs", "n": 2 * count, **ours, **peer}
