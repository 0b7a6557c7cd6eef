"""The units in which SciPy's default tolerance judges a variable that is very large or small."""

import numpy as np

from jaxcg._api.options import Options, norm_order

EXTREME = 2.0**10  # tuned on fits in SI units: a variable this far from one needs its own units


def units_at(x: np.ndarray, small: np.ndarray) -> np.ndarray:
    """Powers of two, so that no digit is lost. `small` has the sizes found at the start."""
    return np.exp2(np.round(np.log2(np.where(abs(x) > EXTREME, abs(x), small))))


def passes(options: Options, x: np.ndarray, slope: np.ndarray) -> bool:
    """Whether the part of a gradient that the bounds leave free is within the tolerance."""
    lower = -np.inf if options.lower is None else options.lower
    upper = np.inf if options.upper is None else options.upper
    held = ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
    order = norm_order(options.norm, any_norm=True)
    return bool(np.linalg.norm(np.where(held, 0, slope), order) <= options.gtol)
