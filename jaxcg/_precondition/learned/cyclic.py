"""Cholesky's method on a band, in the order of cyclic reduction.

The band is cut into square blocks, which makes it block tridiagonal. Eliminating every other block
leaves a system of the same form and half the size, so the work is parallel. All the levels lie end
to end in one array, and a single loop goes through it a tile at a time: the program stays small
however long the band is. Blocks run along the last axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._base import flow

_TILES, _LEAST_TILE = 64, 8  # tuned: more tiles pad less, and fewer make fewer trips


class _Schedule(NamedTuple):
    blocks: int
    tile: int  # the blocks that a trip eliminates; it reads twice as many
    reads: Any
    writes: Any  # where each trip puts the blocks that survive it
    length: int

    @classmethod
    def of(cls, size: int, width: int) -> "_Schedule":
        blocks = left = -(-size // width)
        tile = max(-(-blocks // _TILES), _LEAST_TILE)
        writes: list[int] = []
        while left:
            trips = -(-left // (2 * tile))
            end = 2 * tile * (len(writes) + trips)
            writes += range(end, end + trips * tile, tile)
            left //= 2
        reads = 2 * tile * np.arange(len(writes), dtype=np.int32)
        length = max(writes) + tile
        return cls(
            blocks=blocks, tile=tile, reads=reads, writes=np.array(writes, np.int32), length=length
        )

    def spread(self, v: jax.Array, width: int, fill: jax.Array | int = 0) -> jax.Array:
        """From entries along the last axis to `[..., row in the block, block]`."""
        spare = jnp.broadcast_to(fill, (*v.shape[:-1], self.length * width - v.shape[-1]))
        padded = jnp.concatenate([v, spare.astype(v.dtype)], -1)
        return padded.reshape(*v.shape[:-1], self.length, width).swapaxes(-1, -2)

    def pairs(self, v: jax.Array, at: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A trip's blocks to eliminate, and those to their right."""
        both = lax.dynamic_slice_in_dim(v, at, 2 * self.tile, -1)
        return both[..., ::2], both[..., 1::2]

    def hand_on(self, v: jax.Array, at: jax.Array, kept: jax.Array, left: jax.Array) -> jax.Array:
        """Store the survivors, and subtract `left` from the block before each."""
        before = lax.dynamic_slice_in_dim(v, at - 1, 1, -1)
        new = jnp.concatenate(
            [jnp.concatenate([before, kept[..., :-1]], -1) - left, kept[..., -1:]], -1
        )
        return lax.dynamic_update_slice_in_dim(v, new, at - 1, -1)


def factor_shape(size: int, width: int) -> tuple[int, ...]:
    schedule = _Schedule.of(size, width)
    return len(schedule.reads), width, 3 * width, schedule.tile


def factorise(band: jax.Array) -> jax.Array:
    """`band[k, i]` is the entry k places left of the diagonal. NaN shows that it is not positive.

    For each block that is eliminated the factor holds `inverse(L) @ [left, right, identity]`,
    where L is its Cholesky factor and the others couple it to its neighbours.
    """
    width, size = len(band) - 1, band.shape[1]
    schedule = _Schedule.of(size, width)
    entries = schedule.spread(band, width, fill=jnp.arange(width + 1)[:, None] == 0)
    row, column = np.indices((width, width))
    diagonal = entries[abs(row - column), np.maximum(row, column)]
    coupling = entries[np.minimum(width + row - column, width), row] * (row <= column)[..., None]
    eye = np.broadcast_to(np.eye(width, dtype=band.dtype)[..., None], (width, width, schedule.tile))

    def pivot(index: jax.Array, rows: jax.Array) -> jax.Array:
        own = rows[index] * lax.rsqrt(rows[index, index])
        place = jnp.arange(width)[:, None, None]
        below = jnp.where(place > index, rows - own[:width, None] * own[None], rows)
        return jnp.where(place == index, own[None], below)

    def trip(carry: tuple[jax.Array, jax.Array], at: tuple[jax.Array, jax.Array]) -> tuple:
        (diagonal, coupling), (read, write) = carry, at
        (own, kept), (left, right) = schedule.pairs(diagonal, read), schedule.pairs(coupling, read)
        rows = jnp.concatenate([own, left, right.swapaxes(0, 1), eye], 1)
        factor = flow.fori_loop(0, width, pivot, rows)[:, width:]
        left, right, _ = jnp.split(factor, 3, 1)
        diagonal = schedule.hand_on(diagonal, write, kept - _gram(right, right), _gram(left, left))
        coupling = lax.dynamic_update_slice_in_dim(coupling, -_gram(right, left), write, -1)
        return (diagonal, coupling), factor

    return flow.scan(trip, (diagonal, coupling), (schedule.reads, schedule.writes))[1]


def _gram(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum(a[:, :, None] * b[:, None], 0)


def solve(factor: jax.Array, v: jax.Array) -> jax.Array:
    width = factor.shape[1]
    schedule = _Schedule.of(len(v), width)

    def forward(rest: jax.Array, at: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        factor, read, write = at
        own, kept = schedule.pairs(rest, read)
        half = jnp.sum(factor[:, 2 * width :] * own[None], 1)
        left, right = jnp.split(jnp.sum(factor[:, : 2 * width] * half[:, None], 0), 2)
        return schedule.hand_on(rest, write, kept - right, left), half

    def backward(found: jax.Array, at: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        factor, read, write, half = at
        near = lax.dynamic_slice_in_dim(found, write - 1, schedule.tile + 1, -1)
        sides = jnp.concatenate([near[:, :-1], near[:, 1:]])
        half -= jnp.sum(factor[:, : 2 * width] * sides[None], 1)
        own = jnp.sum(factor[:, 2 * width :] * half[:, None], 0)
        both = jnp.stack([own, near[:, 1:]], -1).reshape(width, -1)
        return lax.dynamic_update_slice_in_dim(found, both, read, -1), None

    trips = factor, schedule.reads, schedule.writes
    rest, halves = flow.scan(forward, schedule.spread(v, width), trips)
    found, _ = flow.scan(backward, jnp.zeros_like(rest), (*trips, halves), reverse=True)
    return found[:, : schedule.blocks].T.ravel()[: len(v)]
