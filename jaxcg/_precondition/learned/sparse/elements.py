"""Measure the elements' blocks B and the Jacobian G of a cut, and assemble the Hessian G'BG.

The products are made where x is, and all else is done on the host in float64. Curvature within G
is left out, as in a Gauss-Newton method.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxcg._base import vectors
from jaxcg._base.control import Control
from jaxcg._base.vectors import Vector
from jaxcg._curvature.operator import HessianOperator
from jaxcg._precondition.learned.sparse.cut import Cut, cut_of
from jaxcg._precondition.learned.sparse.layout import DeclinedError, Layout

# Derived: the few entries of a node differ modulo a prime, whether they are adjacent or strided.
_PERIODS = 1, 5, 13
_WHOLE = 0.01  # derived: a digit is decoded to far better than this, unless its entry is noise
_MISFIT = 0.1  # tuned on the sparse set: beyond this the blocks are not taken for the Hessian
_PARTS = 8  # derived: in which a large group is assembled, so that the work space is the lesser


class Group(NamedTuple):
    """Elements of one kind."""

    jacobian: Any  # of all their variables, element after element
    blocks: np.ndarray  # (elements, width, width)

    def incidence(self) -> Any:
        """A row for each element, which marks the variables that it reads."""
        jacobian, (count, width, _) = self.jacobian, self.blocks.shape
        rows = np.ones(jacobian.nnz, bool), jacobian.indices, jacobian.indptr[::width]
        return sparse.csr_array(rows, (count, jacobian.shape[1]), copy=True)


class Elements:
    """The elements of one objective. It keeps what does not change from point to point."""

    def __init__(self, control: Control) -> None:
        self._control = control
        self._layouts: list[Layout] = []  # the guesses that have not yet failed
        self._jacobians: list[Any] = []
        self.products = 0  # so far

    def measure(self, hessian: HessianOperator, most: float) -> list[Group] | None:
        """None if that would take over `most` products. A layout that does not fit is dropped."""
        cut = cut_at(hessian)
        self._layouts = self._layouts or Layout.guesses(cut)
        last = self.products + most - cut.global_size
        while self._layouts:
            jacobians, merges = zip(*self._distinct(hessian), strict=True)
            widths = [merge.shape[1] for merge in merges]
            if self.products + max(widths) + 1 > last:
                return None
            blocks, misfit = self._blocks(hessian, merges)
            if misfit <= _MISFIT:
                return list(itertools.chain(*map(_independent, jacobians, blocks)))
            self._layouts, self._jacobians = self._layouts[1:], []
        raise DeclinedError("its terms couple more than the variables that they gather")

    def low_rank(self, hessian: HessianOperator) -> np.ndarray:
        """The columns U of the positive part UU' of the curvature in the globals."""
        count, columns = cut_at(hessian).global_size, []
        if count:
            call = functools.partial(self._control.call, _through_globals, hessian)
            curvature = np.nan_to_num([np.asarray(call(unit)[0], float) for unit in np.eye(count)])
            values, axes = np.linalg.eigh(curvature)
            roots = axes.T[values > 0] * np.sqrt(values[values > 0, None])
            columns = [flat(call(root)[1]) for root in roots]
            self.products += count
        return np.nan_to_num(np.reshape(columns, (-1, vectors.size(hessian.x))).T)

    def _moved(self, hessian: HessianOperator, v: np.ndarray) -> list[np.ndarray]:
        found = self._control.call(_moved, hessian, leaves(v, hessian.x))
        return [rows.ravel() for rows in self._layouts[0].rows(found)]

    def _distinct(self, hessian: HessianOperator) -> Iterator[tuple[Any, np.ndarray]]:
        """Each group's Jacobian less the columns that repeat, and the matrix that repeats them."""
        v = np.random.default_rng(0).uniform(1, 2, vectors.size(hessian.x))
        true, periods = self._moved(hessian, v), iter(_PERIODS)

        def fits(jacobian: Any, moved: np.ndarray) -> bool:
            return abs(jacobian @ v - moved).max() <= hessian.eps**0.5 * abs(moved).max()

        while not (self._jacobians and all(map(fits, self._jacobians, true))):
            if (period := next(periods, None)) is None:
                raise DeclinedError("what it gathers depends on too many variables")
            self._jacobians = _jacobians(functools.partial(self._moved, hessian), hessian, period)
        for jacobian, moved, (count, width) in zip(
            self._jacobians, true, self._layouts[0].shapes, strict=True
        ):
            columns = (jacobian @ v).reshape(count, width)
            keys = np.array([hash(column.tobytes()) for column in columns.T])
            _, first = np.unique(keys, return_index=True)
            kept = np.sort(first[columns.any(0)[first]])
            if len(kept) < width:
                jacobian = _columns(jacobian, count, kept)
            yield jacobian, (keys[:, None] == keys[kept]).astype(moved.dtype)

    def _blocks(
        self, hessian: HessianOperator, merges: Sequence[np.ndarray]
    ) -> tuple[list[np.ndarray], float]:
        """A product gives a column of every block. A random one then gives their misfit."""
        layout, widths = self._layouts[0], [merge.shape[1] for merge in merges]
        layout.check_room(widths)
        counts = [count for count, _ in layout.shapes]

        def product(rows: Sequence[np.ndarray]) -> list[np.ndarray]:
            self.products += 1
            tangents = layout.pieces([r @ merge.T for r, merge in zip(rows, merges, strict=True)])
            found = layout.rows(self._control.call(_bent, hessian, tangents))
            pairs = zip(map(_finite, found), merges, strict=True)
            return [r if m.shape[0] == m.shape[1] else r @ m for r, m in pairs]

        blocks = [np.empty((n, w, w)) for n, w in zip(counts, widths, strict=True)]
        for column in range(max(widths)):
            found = product([np.arange(width)[None] == column for width in widths])
            for own, rows in zip(blocks, found, strict=True):
                own[:, column : column + 1] = rows[:, None]
        random = np.random.default_rng(0)
        v = [random.uniform(-1, 1, own.shape[:2]) for own in blocks]
        true = product(v)
        misses = (
            np.einsum("eij,ei->ej", b, u) - t for b, u, t in zip(blocks, v, true, strict=True)
        )
        return blocks, _norm(misses) / _norm(true)


def assemble(groups: Sequence[Group], change: Callable[[np.ndarray], np.ndarray]) -> Any:
    """G'BG, with a `change` made to the blocks."""

    def parts(group: Group) -> Iterator[Any]:
        count, width, _ = group.blocks.shape
        many = group.blocks.nbytes > 2**26
        ends = np.linspace(0, count, 1 + (_PARTS if many else 1)).astype(int)
        for start, stop in itertools.pairwise(ends):
            own = group.jacobian[start * width : stop * width] if many else group.jacobian
            places = np.arange(stop - start + 1, dtype=own.indices.dtype)
            blocks = sparse.bsr_array((change(group.blocks[start:stop]), places[:-1], places))
            yield own.T.tocsr() @ (blocks.tocsr() @ own)

    return functools.reduce(lambda a, b: a + b, itertools.chain(*map(parts, groups)))


def positive(blocks: np.ndarray) -> np.ndarray:
    """Each block with its negative eigenvalues set to zero (Teran and others 2005)."""
    values, axes = np.linalg.eigh(blocks)
    return (axes * np.maximum(values, 0)[:, None]) @ axes.mT


def components(groups: Sequence[Group]) -> np.ndarray:
    """A label for each variable. Those that fill one place in the elements have the same."""
    jacobian, blocks = max(groups, key=lambda group: group.blocks.size)
    entries, width = jacobian.tocoo(), blocks.shape[1]
    links = entries.row % width, width + entries.col
    graph = sparse.coo_array((np.ones(entries.nnz, bool), links), (width + entries.shape[1],) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    return np.where(np.isin(labels[width:], labels[:width]), labels[width:], -1)


def flat(v: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in v], dtype=float)


def leaves(entries: np.ndarray, like: Sequence[Any]) -> tuple[Any, ...]:
    parts = np.split(entries, np.cumsum([leaf.size for leaf in like[:-1]], dtype=int))
    return tuple(p.reshape(v.shape).astype(v.dtype) for p, v in zip(parts, like, strict=True))


def _jacobians(moved: Callable[[np.ndarray], Any], hessian: HessianOperator, period: int) -> Any:
    """On the guess that a row has at most one entry of each colour (Curtis, Powell and Reid 1974).

    One derivative gives that entry, and others, along the digits of the indices, give its column.
    """
    sizes, base = [leaf.size for leaf in hessian.x], round(hessian.eps**-0.4)
    index = np.arange(sum(sizes))
    colours = index % period + (period > 1) * period * np.repeat(np.arange(len(sizes)), sizes)
    found = []
    for colour in np.unique(colours):
        members, entries = np.flatnonzero(on := colours == colour), []
        plain = list(map(_finite, moved(1.0 * on)))
        places = [base**power for power in range(math.ceil(math.log(len(members) + 1, base)))]
        digits = [moved(on * ((np.cumsum(on) - 1) // place % base)) for place in places]
        for own, *coded in zip(plain, *digits, strict=True):
            rows = np.flatnonzero(own)
            ratios = _finite(np.array([digit[rows] for digit in coded]) / own[rows])
            ranks = np.array(places, float) @ np.rint(ratios)
            sound = (abs(ratios - np.rint(ratios)) < _WHOLE).all(0)
            sound &= (ranks >= 0) & (ranks < len(members))
            rows = rows[sound].astype(np.int32)
            entries.append((own[rows], rows, members.astype(np.int32)[ranks[sound].astype(int)]))
        found.append(entries)

    def matrix(rows: np.ndarray, *entries: Any) -> Any:
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, places), (len(rows), len(index)), dtype=float)

    return list(map(matrix, plain, *found))


def _independent(jacobian: Any, blocks: np.ndarray) -> Iterator[Group]:
    """Unrelated terms share a group if they are as many, and would then fill the factor."""
    (count, width, _), coupled = blocks.shape, blocks.any(0)
    labels = csgraph.connected_components(coupled, directed=False)[1] if width else np.empty(0)
    for label in np.unique(labels[coupled.any(0)]):
        if len(own := np.flatnonzero(labels == label)) == width:
            yield Group(jacobian, blocks)
        else:
            yield Group(_columns(jacobian, count, own), blocks[:, own[:, None], own])


def _columns(jacobian: Any, count: int, kept: np.ndarray) -> Any:
    """Only these variables of each of `count` elements."""
    return jacobian[(np.arange(count)[:, None] * (jacobian.shape[0] // count) + kept).ravel()]


def _finite(array: np.ndarray) -> np.ndarray:
    return array if np.isfinite(array.sum()) else np.where(np.isfinite(array), array, 0)


def _norm(arrays: Any) -> Any:
    return np.sqrt(sum(np.square(array, dtype=float).sum() for array in arrays))


def cut_at(hessian: HessianOperator) -> Cut:
    if (cut := cut_of(hessian.objective, hessian.x)) is None:
        raise DeclinedError("it couples its variables densely, or does not read them")
    return cut


def _opened(hessian: HessianOperator) -> tuple[Cut, dict[int, Any], list[jax.Array]]:
    cut = cut_at(hessian)
    values = cut.tape.evaluate(hessian.objective, hessian.x)
    return cut, values, [values[slot] for slot in cut.globals]


def _moved(hessian: HessianOperator, v: Vector) -> list[jax.Array]:
    """The derivative of Z along v."""
    cut, values, _ = _opened(hessian)
    return jax.jvp(functools.partial(cut.gathered, values), (hessian.x,), (v,))[1]


def _bent(hessian: HessianOperator, tangents: Sequence[jax.Array]) -> list[jax.Array]:
    """The Hessian in Z times `tangents`, with each global replaced by its linear part."""
    cut, values, held = _opened(hessian)
    z, zeros = cut.gathered(values, hessian.x), list(map(jnp.zeros_like, held))

    def pulled(function: Any, at: Any, *seeds: Any) -> Any:
        (value, found), pull_back = jax.vjp(function, at)
        scale = jnp.asarray(hessian.scale, value.dtype)
        return pull_back((scale, list(seeds) or list(map(jnp.zeros_like, found))))[0]

    weights = pulled(lambda shifts: cut.outer(values, z, shifts, cuts=False), zeros)

    def gradient(z: Any) -> Any:
        return pulled(lambda z: cut.outer(values, z, held, cuts=True), z, *weights)

    return jax.jvp(gradient, (z,), (list(vectors.cast_like(tuple(tangents), tuple(z))),))[1]


def _through_globals(hessian: HessianOperator, v: jax.Array) -> tuple[jax.Array, Vector]:
    """The Hessian in the globals times v, and the gradient in x of their product with v."""
    cut, values, held = _opened(hessian)
    z, parts = cut.gathered(values, hessian.x), list(vectors.split_like(v, tuple(held)))

    def value(shifts: Any) -> jax.Array:
        return hessian.scale * cut.outer(values, z, shifts, cuts=False)[0]

    def found(x: Vector) -> list[jax.Array]:
        return cut.outer(values, cut.gathered(values, x), held, cuts=True)[1]

    product = jax.jvp(jax.grad(value), (list(map(jnp.zeros_like, held)),), (parts,))[1]
    return vectors.join(tuple(product)), jax.vjp(found, hessian.x)[1](parts)[0]
