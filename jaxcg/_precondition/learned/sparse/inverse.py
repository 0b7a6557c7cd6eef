"""A positive definite inverse of the sparse Hessian: a factor, or else a multigrid cycle.

All work is counted in nanoseconds of a typical core, by formulas and never by the clock.
"""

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
# Tuned on the sparse set.
_FLOPS_FOR_ENTRY = 3000  # of a scalar problem's factor, beyond which multigrid is quicker
_ROUNDING = 16  # units of the diagonal, which are added to it
# Measured, as work: for an entry of a block, of the matrix, and of the factor in a solve.
_ASSEMBLY, _FACTORING, _SOLVING = 100, 400, 5


class Analysis(NamedTuple):
    """What depends only on where the entries are."""

    key: int  # a hash of that
    order: np.ndarray | None  # None if the factor would be too large
    labels: np.ndarray  # of each variable's component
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
        """The Hessian's own inverse if that is positive, and else that of its mended blocks."""
        self.analysis = analysis = _analysed(groups, self.analysis)
        if analysis.order is None:
            # Multigrid could not tell that a matrix is indefinite.
            matrix = _held(elements.assemble(groups, elements.positive), free)
            self.work += multigrid.WORK * matrix.nnz
            self.work_to_apply = multigrid.WORK_TO_APPLY * matrix.nnz
            return multigrid.cycle(matrix, analysis.labels, eps), 1 / matrix.diagonal()
        self.work_to_apply = _SOLVING * analysis.entries
        for change in (np.asarray, elements.positive):
            matrix = elements.assemble(groups, change)
            if change is elements.positive or matrix.diagonal()[free].min(initial=0) >= 0:
                matrix = _held(matrix, free)
                solve, attempts = factored(matrix, analysis.order, _ROUNDING * eps)
                self.work += attempts * (_FACTORING * matrix.nnz + analysis.flops / 2)
                if solve:
                    return solve, 1 / matrix.diagonal()
        raise DeclinedError("its Hessian has no positive factor")


def _analysed(groups: list[Group], old: Analysis | None) -> Analysis:
    """It reads no values, so a continued run orders and rounds as the first would have."""
    if not groups:
        raise DeclinedError("it has no positive curvature at this point")
    key = hash(tuple((g.blocks.shape, hash(g.jacobian.indices.tobytes())) for g in groups))
    if old and old.key == key:
        return old
    incidence = sparse.vstack([group.incidence() for group in groups], format="csr")
    pattern = incidence.T.tocsr() @ incidence + sparse.eye_array(incidence.shape[1], dtype=bool)
    room = MOST_BYTES - sum(group.blocks.nbytes for group in groups) - _MATRIX_BYTES * pattern.nnz
    if room < 0:
        raise DeclinedError(f"its Hessian needs over {MOST_BYTES / 1e9:g} GB")
    order, labels = fill.nested_dissection(pattern), elements.components(groups)
    entries, flops = fill.size_of_factor(pattern, order)
    # Multigrid needs more cycles, and dearer ones, where a node has several components.
    quick = flops <= _FLOPS_FOR_ENTRY * pattern.nnz * multigrid.period(labels)
    fits = quick and _FACTOR_BYTES * entries <= room
    return Analysis(key, order if fits else None, labels, entries, flops)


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
