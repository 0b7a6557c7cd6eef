"""Which axes of the gathered arrays count the elements, and which hold one element's variables."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcg._precondition.learned.grids import Grid
from jaxcg._precondition.learned.sparse.cut import Cut

MOST_BYTES = 4e9  # docs/meshes.md promises this, for the blocks and the factor together
_WIDEST = 100  # derived: variables of an element, which a brick of 27 nodes in space does not reach
# Measured, in bytes at the peak: for an entry of Z with its Jacobian, and for one of a block.
_ENTRY_BYTES, _BLOCK_BYTES = 120, 16


class DeclinedError(Exception):
    """The objective has no sparse Hessian that we can find or afford. The text says why."""


class Layout:
    """Arrays with the same count of elements form a group, with a row for each element."""

    def __init__(self, cut: Cut, axes: Sequence[tuple[int, ...]]) -> None:
        self._types = [(shape, cut.tape.types[slot].dtype) for slot, shape in cut.pieces]
        self._axes, groups = axes, dict[tuple[int, ...], list[int]]()
        for i, ((shape, _), own) in enumerate(zip(self._types, axes, strict=True)):
            if math.prod(shape):
                groups.setdefault(tuple(shape[axis] for axis in own), []).append(i)
        self._members = list(groups.values())
        self._widths = {
            i: math.prod(self._types[i][0]) // math.prod(key) for key in groups for i in groups[key]
        }
        self.shapes = [(math.prod(k), sum(self._widths[i] for i in groups[k])) for k in groups]

    @classmethod
    def guesses(cls, cut: Cut) -> list["Layout"]:
        """First every long axis counts elements, as with lists of neighbours, and then one does."""
        shapes = [piece.shape for piece in cut.pieces]
        if _ENTRY_BYTES * cut.size > MOST_BYTES:
            raise DeclinedError(f"its elements need over {MOST_BYTES / 1e9:g} GB")
        every = [Grid.long_axes(shape) for shape in shapes]
        longest = [own and (int(np.argmax(s)),) for own, s in zip(every, shapes, strict=True)]
        return [cls(cut, axes) for axes in (every, longest)[: 1 + (every != longest)]]

    def check_room(self, widths: Sequence[int]) -> None:
        """For blocks of these widths."""
        if max(widths) > _WIDEST:
            raise DeclinedError(
                f"an element has {max(widths)} variables, and the limit is {_WIDEST}"
            )
        pairs = zip(self.shapes, widths, strict=True)
        sizes = (n * (_ENTRY_BYTES * raw + _BLOCK_BYTES * w * w) for (n, raw), w in pairs)
        if sum(sizes) > MOST_BYTES:
            raise DeclinedError(f"its elements need over {MOST_BYTES / 1e9:g} GB")

    def rows(self, pieces: Sequence[Any]) -> list[np.ndarray]:
        def part(i: int) -> np.ndarray:
            axes = self._axes[i]
            moved = np.moveaxis(np.asarray(pieces[i]), axes, range(len(axes)))
            return moved.reshape(-1, self._widths[i])

        return [np.hstack(list(map(part, own))) for own in self._members]

    def pieces(self, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The reverse of `rows`. A group with a single row has it for every element."""
        found = [np.empty(*kind) for kind in self._types]
        for own, group in zip(self._members, rows, strict=True):
            ends = np.cumsum([self._widths[i] for i in own])
            for i, part in zip(own, np.split(group, ends[:-1], 1), strict=True):
                count = len(self._axes[i])
                view = np.moveaxis(found[i], self._axes[i], range(count))
                view[...] = part.reshape(view.shape if len(part) > 1 else view.shape[count:])
        return found
