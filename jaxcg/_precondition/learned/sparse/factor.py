"""A symmetric matrix's factor, with one variable pinned for each direction that is flat.

A shift alone would magnify rounding errors along such a direction, and x would drift off on them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

Solve = Callable[[np.ndarray], np.ndarray]

# Derived: so many random vectors underrate a norm by this factor once in 140 times. In float64 the
# floor makes that once in 40,000.
_SAMPLES, _MARGIN, _FLOOR = 4, 16, 1e-12
# Tuned on the sparse set, where 1e-8 does as well: a rotation may curve down by this much.
_SLIGHT = 1e-4


class Factor(NamedTuple):
    solve: Solve | None  # None if the matrix is indefinite
    attempts: int


def factored(matrix: Any, order: np.ndarray, shift: float) -> Factor:
    """Its diagonal must be positive. `shift` is the share of that which may be rounding error."""
    roots = matrix.diagonal()[order] ** -0.5
    unit = matrix.tocsr()[order][:, order].tocsc()
    unit.data *= roots[unit.indices] * np.repeat(roots, np.diff(unit.indptr))
    unit.setdiag(1 + shift)
    if (factor := _ldl(unit)) is None or (curvatures := _curvatures(factor)).min() < -_SLIGHT:
        return Factor(None, 1)
    flat = curvatures < max(_MARGIN * shift, _FLOOR)
    if flat.any():
        del factor
        factor = _ldl(unit + sparse.diags_array(1.0 * flat))
        if factor is None or not (factor.U.diagonal() > 0).all():
            return Factor(None, 2)
    for copy in (factor.L, factor.U):  # SciPy would keep both, and the solves read neither.
        copy.data = copy.indices = None
    back = np.argsort(order)
    return Factor(lambda v: (roots * factor.solve(roots * v[order]))[back], 1 + int(flat.any()))


def _ldl(matrix: Any) -> Any:
    """With its pivots on the diagonal, SuperLU's LU is L times DL'. None if a pivot is zero."""
    try:
        factor = linalg.splu(matrix, "NATURAL", 0, options={"SymmetricMode": True, "Equil": False})
    except RuntimeError:
        return None
    return factor if np.array_equal(factor.perm_r, factor.perm_c) else None


def _curvatures(factor: Any) -> np.ndarray:
    """Each pivot is v'Av for a row v of the inverse of L. This estimates v'Av / v'v."""
    random = np.random.default_rng(0).normal(size=(_SAMPLES, factor.shape[0])).T
    squares = np.mean((factor.U @ factor.solve(random)) ** 2, 1)
    return (factor.U.diagonal() / np.maximum(squares, 1))[factor.perm_c]
