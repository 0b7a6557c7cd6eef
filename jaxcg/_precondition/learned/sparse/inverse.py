"""A positive definite inverse of the sparse Hessian: a factor, or else a multigrid cycle.

All work is counted in nanoseconds of a typical core, by formulas and never by the clock.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxcg._base.control import Control
from jaxcg._curvature.operator import HessianOperator
from jaxcg._precondition.learned.sparse import elements, fill, multigrid
from jaxcg._precondition.learned.sparse.elements import Elements, Group
from jaxcg._precondition.learned.sparse.layout import MOST_BYTES, DeclinedError

Solve = Callable[[np.ndarray], np.ndarray]

# Measured, in bytes at the peak, for an entry of the matrix and for one of its factor.
_MATRIX_BYTES, _FACTOR_BYTES = 100, 48
# Tuned on the sparse set.
_FLOPS_FOR_ENTRY = 3000  # of a scalar problem's factor, beyond which multigrid is quicker
_REORDER = 2  # growth of the flops, beyond which the matrix is ordered again
_LEAST_SHIFT = 16  # rounding units that are added to the diagonal, for flat directions
_SHIFT_POWER = 0.5  # of eps, for a valley that is flat and curved, and so bends slightly down
# Measured, as work: for an entry of a block, of the matrix, and of the factor in a solve.
_ASSEMBLY, _FACTORING, _SOLVING = 100, 300, 5


class Analysis(NamedTuple):
    """What depends only on where the entries are."""

    pattern: Any
    order: np.ndarray | None  # None if the factor would be too large
    entries: float  # of the factor
    flops: float


class Inverse:
    """Of one objective's Hessian, at the point where it was last measured."""

    def __init__(self, control: Control) -> None:
        self.elements = Elements(control)
        self.analysis: Analysis | None = None
        self.weights = np.empty(0)  # the inverse of the diagonal
        self.work = self.work_to_apply = 0.0
        self.solve: Solve = np.positive

    def measure(self, hessian: HessianOperator, free: np.ndarray, most: float) -> bool:
        """Only `free` variables are coupled. It returns False if `most` products are too few."""
        if (groups := self.elements.measure(hessian, most)) is None:
            return False
        self.solve = np.positive  # There may be no room for two.
        self.work = _ASSEMBLY * sum(group.blocks.size for group in groups)
        solve, self.weights = self._inverted(groups, free, hessian.eps)
        self.solve = _with_low_rank(solve, free[:, None] * self.elements.low_rank(hessian))
        if not np.isfinite(self.solve(np.ones(len(free)))).all():
            raise DeclinedError("its Hessian is not finite")
        return True

    def _inverted(self, groups: list[Group], free: np.ndarray, eps: float) -> tuple[Solve, Any]:
        """The Hessian's own inverse if that is nearly positive, or that of its mended blocks."""
        labels = functools.cache(lambda: elements.components(groups))
        room = MOST_BYTES - sum(group.blocks.nbytes for group in groups)
        least = _LEAST_SHIFT * eps
        for change, shifts in (
            (np.asarray, (least, eps**_SHIFT_POWER)),
            (elements.positive, (least,)),
        ):
            matrix, mended = elements.assemble(groups, change), change is elements.positive
            if not mended and matrix.diagonal().min() < 0:
                continue
            analysis = self._analysed(matrix, room, labels)
            diagonal = _mended(matrix.diagonal())
            if analysis.order is None and mended:
                self.work_to_apply = multigrid.WORK_TO_APPLY * matrix.nnz
                self.work += multigrid.WORK * matrix.nnz
                matrix = _held(matrix, free, np.ones_like(diagonal), diagonal * (1 + least))
                return multigrid.cycle(matrix, labels()), 1 / diagonal
            for shift in shifts if analysis.order is not None else ():
                self.work += _FACTORING * matrix.nnz + analysis.flops / 2
                self.work_to_apply = _SOLVING * analysis.entries
                roots = diagonal**-0.5
                unit = _held(matrix, free, roots, np.full_like(roots, 1 + shift))
                if solve := _factored(unit, roots, analysis.order):
                    return solve, 1 / diagonal
        raise DeclinedError("its Hessian has no positive factor")

    def _analysed(self, matrix: Any, room: float, labels: Callable[[], np.ndarray]) -> Analysis:
        """The last ordering stands until new entries make the factor much dearer."""
        if (room := room - _MATRIX_BYTES * matrix.nnz) < 0:
            raise DeclinedError(f"its Hessian needs over {MOST_BYTES / 1e9:g} GB")
        if (old := self.analysis) and old.order is None:
            return old
        known = old.pattern if old else sparse.eye_array(matrix.shape[0], dtype=bool)
        pattern = matrix.astype(bool) + known
        if old and pattern.nnz == old.pattern.nnz:
            return old
        pattern = sparse.csr_array(pattern + pattern.T)
        order = old.order if old else fill.nested_dissection(pattern)
        entries, flops = fill.size_of_factor(pattern, order)
        if old and flops > _REORDER * old.flops:
            entries, flops = fill.size_of_factor(pattern, order := fill.nested_dissection(pattern))
        # Multigrid needs more cycles, and dearer ones, where a node has several components.
        quick = flops <= _FLOPS_FOR_ENTRY * pattern.nnz * multigrid.period(labels()) ** 2
        fits = quick and _FACTOR_BYTES * entries <= room
        self.analysis = Analysis(pattern if fits else None, order if fits else None, entries, flops)
        return self.analysis


def _mended(diagonal: np.ndarray) -> np.ndarray:
    """A variable with no curvature gets the geometric mean of the others'."""
    if not (known := diagonal > 0).any():
        raise DeclinedError("it has no positive curvature at this point")
    return np.where(known, diagonal, np.exp(np.log(diagonal[known]).mean()))


def _held(matrix: Any, free: np.ndarray, scales: np.ndarray, diagonal: np.ndarray) -> Any:
    """Scaled on both sides, with this diagonal, and with no coupling to a variable that is held."""
    scales = scales * free
    rows = np.repeat(np.arange(len(free), dtype=np.int32), np.diff(matrix.indptr))
    values = matrix.data * scales[rows] * scales[matrix.indices] * (rows != matrix.indices)
    couplings = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    return couplings + sparse.diags_array(diagonal)


def _factored(matrix: Any, roots: np.ndarray, order: Any) -> Solve | None:
    """None unless it is positive. With its pivots on the diagonal, SuperLU's LU is L times DL'."""
    options = {"SymmetricMode": True, "Equil": False}
    try:
        factor = linalg.splu(matrix[order][:, order].tocsc(), "NATURAL", 0, options=options)
    except RuntimeError:  # A pivot was zero.
        return None
    if not ((factor.U.diagonal() > 0).all() and np.array_equal(factor.perm_r, factor.perm_c)):
        return None
    for copy in (factor.L, factor.U):  # SciPy would keep both, and the solves read neither.
        copy.data = copy.indices = None
    back = np.argsort(order)
    return lambda v: roots * factor.solve((roots * v)[order])[back]


def _with_low_rank(solve: Solve, columns: np.ndarray) -> Solve:
    """For the matrix plus UU', by Woodbury's identity."""
    if not columns.size:
        return solve
    solved = np.column_stack(list(map(solve, columns.T)))
    inner = np.linalg.pinv(np.eye(columns.shape[1]) + columns.T @ solved, hermitian=True)

    def corrected(v: np.ndarray) -> np.ndarray:
        return solve(v) - solved @ (inner @ (v @ solved))

    return corrected
