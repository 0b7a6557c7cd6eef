"""PyAMG's smoothed aggregation, for a matrix whose factor would be too large or too slow."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

WORK, WORK_TO_APPLY = 500, 30  # measured: for an entry of the matrix, in the units of inverse.py
_MOST_COMPONENTS = 6  # derived: those of a node of a shell
# Tuned on solids in two and three dimensions.
_COARSEST = 100  # nodes
_STEPS = 10  # of linear CG, which leave a vector with only what the cycle cannot reduce


def period(labels: np.ndarray) -> int:
    """The number of components that the labels show."""
    return int(np.clip(len(np.unique(labels[labels >= 0])), 1, _MOST_COMPONENTS))


def cycle(matrix: Any, labels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """One V-cycle. Variables with the same label are one component of a field.

    The coarse levels must hold what costs an element no energy. A constant in each component does.
    So do the rotations of a solid, but those need its coordinates, which the objective may not even
    hold. They are found as what a first hierarchy leaves unsolved (Brezina and others 2004).
    """
    count, size = period(labels), len(labels)
    kinds = np.unique(labels, return_inverse=True)[1] % count
    if count > 1 and size % count == 0:
        places = np.arange(size) % count
        if len(np.unique((kinds * count + places)[labels >= 0])) == count:
            matrix, kinds = matrix.tobsr((count, count)), places
    near_null = 1.0 * (kinds[:, None] == np.arange(count))
    first = _hierarchy(matrix, near_null)
    if count == 1:
        return first.matvec
    starts = np.random.default_rng(0).normal(size=(min(count * (count - 1) // 2, 3), size))
    slow = [v - linalg.cg(matrix, matrix @ v, rtol=0, maxiter=_STEPS, M=first)[0] for v in starts]
    del first
    return _hierarchy(matrix, np.c_[near_null, np.transpose(slow) / np.std(slow, 1)]).matvec


def _hierarchy(matrix: Any, near_null: np.ndarray) -> Any:
    import pyamg  # It takes a third of a second, and few runs need it.

    matrix.indices, matrix.indptr = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
    smoothers = (("gauss_seidel", {"sweep": sweep}) for sweep in ("forward", "backward"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sparse.SparseEfficiencyWarning)
        levels = pyamg.smoothed_aggregation_solver(
            matrix,
            near_null,
            symmetry="symmetric",
            # The usual weighting would draw from NumPy's global random numbers.
            smooth=("jacobi", {"weighting": "local"}),
            presmoother=next(smoothers),
            postsmoother=next(smoothers),
            improve_candidates=None,
            max_coarse=_COARSEST,
            coarse_solver="splu",
        )
    return levels.aspreconditioner()
