"""PyAMG's smoothed aggregation, for a matrix whose factor would be too large or too slow."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxcg._precondition.learned.sparse import fill
from jaxcg._precondition.learned.sparse.factor import Solve, factored
from jaxcg._precondition.learned.sparse.layout import DeclinedError

WORK, WORK_TO_APPLY = 600, 35  # measured: for an entry of the matrix, in the units of inverse.py
_MOST_COMPONENTS = 6  # derived: those of a node of a shell
# Tuned on the sparse set.
_COARSEST = 1000  # nodes
_WEAK = 0.02  # an entry below this share of its diagonals joins no aggregate
_MOST_SHIFT = 1e-3  # of the coarsest diagonal, which only float32 reaches
_STEPS = 10  # of linear CG, which leave a vector with only what the cycle cannot reduce
_JACOBI = "jacobi", {"weighting": "local"}  # The usual one draws from NumPy's global generator.
_ENERGY = "energy", {"maxiter": 2}  # It is dearer to set up, and halves a solid's cycles.


def period(labels: np.ndarray) -> int:
    """The number of components that the labels show."""
    return int(np.clip(len(np.unique(labels[labels >= 0])), 1, _MOST_COMPONENTS))


def cycle(matrix: Any, labels: np.ndarray, eps: float) -> Solve:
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
    first = _hierarchy(matrix, near_null, _JACOBI, eps)
    if count == 1:
        return first.matvec
    starts = np.random.default_rng(0).normal(size=(min(count * (count - 1) // 2, 3), size))
    slow = [v - linalg.cg(matrix, matrix @ v, rtol=0, maxiter=_STEPS, M=first)[0] for v in starts]
    del first
    near_null = np.c_[near_null, np.transpose(slow) / np.std(slow, 1)]
    return _hierarchy(matrix, near_null, _ENERGY, eps).matvec


def _hierarchy(matrix: Any, near_null: np.ndarray, smooth: Any, eps: float) -> Any:
    import pyamg  # It takes a third of a second, and few runs need it.

    matrix.indices, matrix.indptr = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
    smoother = "gauss_seidel", {"sweep": "symmetric"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sparse.SparseEfficiencyWarning)
        levels = pyamg.smoothed_aggregation_solver(
            matrix,
            near_null,
            symmetry="symmetric",
            strength=("symmetric", {"theta": _WEAK}),
            smooth=smooth,
            presmoother=smoother,
            postsmoother=smoother,
            improve_candidates=None,
            max_coarse=_COARSEST,
        )
    coarsest = levels.levels[-1].A
    coarsest = coarsest + sparse.diags_array(1.0 * (coarsest.diagonal() <= 0))
    # Each coarse variable gathers the rounding errors of many fine ones.
    shift = min(eps * matrix.shape[0] / coarsest.shape[0], _MOST_SHIFT)
    solve = factored(coarsest, fill.nested_dissection(coarsest), shift).solve
    if solve is None:
        raise DeclinedError("its Hessian has no positive factor")
    levels.coarse_solver = pyamg.coarse_grid_solver(lambda _, v: solve(v))
    return levels.aspreconditioner()
