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
_SAMPLES = 32  # rows of a coarse matrix, by which its cost is judged
# For an entry of the finest matrix, a coarse one may take so many products and store so many
# entries. The sparse set needs 9 and 1 at most, and these fit the work and memory that we forecast.
_MOST_PRODUCTS, _MOST_ENTRIES = 100, 3
# Tuned on a random graph, where a cycle loses to a scaling and this share is over a half: an
# unsmoothed coarse matrix may have so many entries for each of the finest's.
_MOST_KEPT = 1 / 3
_SMOOTHER = "gauss_seidel", {"sweep": "symmetric"}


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
    first = _hierarchy(matrix, near_null, eps, by_energy=False)
    if count == 1:
        return first.matvec
    starts = np.random.default_rng(0).normal(size=(min(count * (count - 1) // 2, 3), size))
    slow = [v - linalg.cg(matrix, matrix @ v, rtol=0, maxiter=_STEPS, M=first)[0] for v in starts]
    del first
    near_null = np.c_[near_null, np.transpose(slow) / np.std(slow, 1)]
    return _hierarchy(matrix, near_null, eps, by_energy=True).matvec


def _hierarchy(matrix: Any, near_null: np.ndarray, eps: float, *, by_energy: bool) -> Any:
    import pyamg  # It takes a third of a second, and few runs need it.

    matrix.indices, matrix.indptr = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
    levels = [pyamg.MultilevelSolver.Level()]
    levels[0].A = matrix
    while len((fine := levels[-1]).A.indptr) - 1 > _COARSEST:
        fine.P, near_null = _prolongation(fine.A, near_null, by_energy, len(matrix.indices))
        fine.R = fine.P.T
        levels.append(pyamg.MultilevelSolver.Level())
        levels[-1].A = fine.R @ fine.A @ fine.P
    coarsest = levels[-1].A
    coarsest = coarsest + sparse.diags_array(1.0 * (coarsest.diagonal() <= 0))
    # Each coarse variable gathers the rounding errors of many fine ones.
    shift = min(eps * matrix.shape[0] / coarsest.shape[0], _MOST_SHIFT)
    solve = factored(coarsest, fill.nested_dissection(coarsest), shift).solve
    if solve is None:
        raise DeclinedError("its Hessian has no positive factor")
    solver = pyamg.MultilevelSolver(levels, coarse_solver=lambda _, v: solve(v))
    pyamg.relaxation.smoothing.change_smoothers(solver, _SMOOTHER, _SMOOTHER)
    return solver.aspreconditioner()


def _prolongation(
    matrix: Any, near_null: np.ndarray, by_energy: bool, finest: int
) -> tuple[Any, np.ndarray]:
    """From the next level, with that level's near null space. `finest` is the first's entries.

    It is left unsmoothed if the coarse matrix would fill in.
    """
    from pyamg import aggregation, strength

    strong = strength.symmetric_strength_of_connection(matrix, _WEAK)
    aggregates, _ = aggregation.standard_aggregation(strong)
    tentative, near_null = aggregation.fit_candidates(aggregates, near_null)
    graph = sparse.csr_array((np.ones(len(matrix.indices), bool), matrix.indices, matrix.indptr))
    members = aggregates.astype(bool)
    products, entries = _cost_if_smoothed(graph, members)
    if products > _MOST_PRODUCTS * finest or entries > _MOST_ENTRIES * finest:
        if (members.T @ graph @ members).nnz > _MOST_KEPT * finest:
            raise DeclinedError("its elements are coupled too widely for a factor or for multigrid")
        return tentative, near_null
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sparse.SparseEfficiencyWarning)
        given = matrix, tentative, strong, near_null
        if by_energy:  # It is dearer to set up, and halves a solid's cycles.
            smoothed = aggregation.energy_prolongation_smoother(
                *given, Bf=None, Cpt_params=(False, {}), maxiter=2
            )
        else:  # The usual weighting draws from NumPy's global generator.
            smoothed = aggregation.jacobi_prolongation_smoother(*given, weighting="local")
    return smoothed, near_null


def _cost_if_smoothed(graph: Any, members: Any) -> np.ndarray:
    """The products that would make the coarse matrix, and the entries that they would store.

    Smoothing couples aggregates that are up to three edges apart. On a mesh those are few, but on
    a random graph or beside a variable that all elements share they are nearly all.
    """
    reach, count = graph @ members, members.shape[1]
    rows = reach[:, np.random.default_rng(0).integers(count, size=_SAMPLES)].T.tocsr()
    half = rows @ graph
    products = np.diff(graph.indptr)[rows.indices].sum() + np.diff(reach.indptr)[half.indices].sum()
    return np.array([products, half.nnz + (half @ reach).nnz]) * (count / _SAMPLES)
