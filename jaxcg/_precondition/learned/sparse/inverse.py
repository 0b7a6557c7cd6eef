"""A positive definite inverse of the sparse Hessian: a factor, or else a multigrid cycle.

All work is counted in nanoseconds of a typical core, by formulas and never by the clock.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcg._base.control import Control
from jaxcg._curvature.operator import HessianOperator
from jaxcg._precondition.learned.sparse import elements, fill, multigrid
from jaxcg._precondition.learned.sparse.elements import Elements, Group
from jaxcg._precondition.learned.sparse.factor import Solve, factored
from jaxcg._precondition.learned.sparse.layout import MOST_BYTES, DeclinedError

# Measured, in bytes at the peak, for an entry of the matrix and for one of its factor.
_MATRIX_BYTES, _FACTOR_BYTES = 100, 48
# Derived, in bytes: for a pair of an element's variables, and for an entry of the term of low rank.
_PATTERN_BYTES, _COLUMN_BYTES = 10, 32
# Tuned on the sparse set.
_FLOPS_FOR_ENTRY = 3000  # of a scalar problem's factor, beyond which multigrid is quicker
_TYPICAL_BUILDS, _TYPICAL_STEPS = 2, 30
_ROUNDING = 16  # units of the diagonal, which are added to it
# Measured, as work: for an entry of a block, of the matrix, and of the factor in a solve.
_ASSEMBLY, _FACTORING, _SOLVING = 60, 400, 5


class Analysis(NamedTuple):
    """What depends only on where the entries are."""

    key: int  # a hash of that
    order: np.ndarray | None  # None if the factor would be too large
    labels: np.ndarray  # of each variable's component
    entries: float  # of the factor
    work: float  # to make it, or the hierarchy that stands in for it
    work_to_apply: float

    @property
    def forecast(self) -> float:
        """The work until the run ends."""
        return _TYPICAL_BUILDS * self.work + _TYPICAL_STEPS * self.work_to_apply


class Inverse:
    """Of one objective's Hessian, at the point where it was last measured."""

    def __init__(self, control: Control) -> None:
        self.elements = Elements(control)
        self.analysis: Analysis | None = None
        self.weights = np.empty(0)  # the inverse of the diagonal
        self.work = self.work_to_apply = 0.0  # of the last measurement
        self.solve: Solve = np.positive

    def measure(
        self, hessian: HessianOperator, free: np.ndarray, most: float = inf, budget: float = inf
    ) -> bool:
        """Only `free` variables are coupled.

        It returns False if it needs over `most` products, or if the first inverse would take more
        work than the `budget`.
        """
        budget = inf if self.work else budget
        if self.analysis and self.analysis.forecast > budget:
            return False
        if (groups := self.elements.measure(hessian, most)) is None:
            return False
        room = MOST_BYTES - _COLUMN_BYTES * len(free) * elements.cut_at(hessian).global_size
        self.analysis = analysis = _analysed(groups, self.analysis, room)
        if analysis.forecast > budget:
            return False
        self.solve = np.positive  # There may be no room for two.
        self.work = _ASSEMBLY * sum(group.blocks.size for group in groups)
        self.work_to_apply = analysis.work_to_apply
        solve, self.weights = self._inverted(groups, analysis, free, hessian.eps)
        self.solve = _with_low_rank(solve, free[:, None] * self.elements.low_rank(hessian))
        if not np.isfinite(self.solve(np.ones(len(free)))).all():
            raise DeclinedError("its Hessian is not finite")
        return True

    def _inverted(
        self, groups: list[Group], analysis: Analysis, free: np.ndarray, eps: float
    ) -> tuple[Solve, Any]:
        """The Hessian's own inverse if that is positive, and else that of its mended blocks."""
        if analysis.order is None:
            # Multigrid could not tell that a matrix is indefinite.
            matrix = _held(elements.assemble(groups, elements.positive), free)
            self.work += analysis.work
            return multigrid.cycle(matrix, analysis.labels, eps), 1 / matrix.diagonal()
        for change in (np.asarray, elements.positive):
            matrix = elements.assemble(groups, change)
            if change is elements.positive or matrix.diagonal()[free].min(initial=0) >= 0:
                matrix = _held(matrix, free)
                solve, attempts = factored(matrix, analysis.order, _ROUNDING * eps)
                self.work += attempts * analysis.work
                if solve:
                    return solve, 1 / matrix.diagonal()
        raise DeclinedError("its Hessian has no positive factor")


def _analysed(groups: list[Group], old: Analysis | None, room: float) -> Analysis:
    """It reads no values, so a continued run orders and rounds as the first would have."""
    if not groups:
        raise DeclinedError("it has no positive curvature at this point")
    key = hash(tuple((g.blocks.shape, hash(g.jacobian.indices.tobytes())) for g in groups))
    if old and old.key == key:
        return old
    incidence = sparse.vstack([group.incidence() for group in groups], format="csr")
    room -= sum(group.blocks.nbytes for group in groups)
    _check_room(room - _PATTERN_BYTES * np.square(np.diff(incidence.indptr), dtype=float).sum())
    pattern = incidence.T.tocsr() @ incidence + sparse.eye_array(incidence.shape[1], dtype=bool)
    _check_room(room := room - _MATRIX_BYTES * pattern.nnz)
    order, labels = fill.nested_dissection(pattern), elements.components(groups)
    entries, flops = fill.size_of_factor(pattern, order)
    # Multigrid needs more cycles, and dearer ones, where a node has several components.
    count, size = multigrid.period(labels), pattern.nnz
    if flops <= _FLOPS_FOR_ENTRY * size * count and _FACTOR_BYTES * entries <= room:
        work = _FACTORING * size + flops / 2
        return Analysis(key, order, labels, entries, work, _SOLVING * entries)
    work = multigrid.WORK * size * count
    return Analysis(key, None, labels, entries, work, multigrid.WORK_TO_APPLY * size)


def _check_room(left: float) -> None:
    if left < 0:
        raise DeclinedError(f"its Hessian needs over {MOST_BYTES / 1e9:g} GB")


def _held(matrix: Any, free: np.ndarray) -> Any:
    """With no coupling to a variable that is held.

    A variable with no curvature gets the geometric mean of the others'.
    """
    diagonal = matrix.diagonal()
    if not (known := diagonal > 0).any():
        raise DeclinedError("it has no positive curvature at this point")
    if not free.all():
        matrix.data *= free[matrix.indices] & np.repeat(free, np.diff(matrix.indptr))
    diagonal[~known] = np.exp(np.log(diagonal[known]).mean())
    return matrix + sparse.diags_array(diagonal - matrix.diagonal())


def _with_low_rank(solve: Solve, columns: np.ndarray) -> Solve:
    """For the matrix plus UU', by Woodbury's identity."""
    if not columns.size:
        return solve
    solved = np.column_stack(list(map(solve, columns.T)))
    inner = np.linalg.pinv(np.eye(columns.shape[1]) + columns.T @ solved, hermitian=True)

    def corrected(v: np.ndarray) -> np.ndarray:
        return solve(v) - solved @ (inner @ (v @ solved))

    return corrected
