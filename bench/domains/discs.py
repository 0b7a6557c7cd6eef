"""Soft discs with jax-md's neighbour lists, beside its FIRE with the best of three time steps."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax_md import minimize, space

from bench.store import Record
from examples import soft_discs

COUNTS = 1024, 4096
_LONGEST_STEPS = 0.4, 0.6, 0.8  # FIRE's dt_max; the first is jax-md's default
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
    return {"peer_gradients": int(count), "peer_solved": force <= 2 * _GTOL, "peer_fun": value}


def measure(quick: bool) -> Iterator[Record]:
    for count in (256,) if quick else COUNTS:
        system = soft_discs.make_system(count)
        result = soft_discs.relax(system, _GTOL)
        value, force = soft_discs.check(system, result.x)
        runs = (_fire(system, longest) for longest in _LONGEST_STEPS)
        yield {
            "problem": "discs",
            "n": 2 * count,
            "gradients": int(result.njev),
            "solved": bool(result.success) and force <= 2 * _GTOL,
            "fun": value,
            **min(runs, key=lambda run: (not run["peer_solved"], run["peer_gradients"])),
        }
