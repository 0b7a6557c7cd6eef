"""Numbers that the user gives for each entry of a leaf."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import is_traced


def for_leaf(name: str, given: Any, *, shape: tuple[int, ...], dtype: Any, missing: float) -> Any:
    """An array that broadcasts to `shape`. A None among the numbers stands for `missing`."""
    try:
        if getattr(given, "dtype", None) == np.dtype(object):
            given = np.asarray(given).tolist()
        if isinstance(given, list | tuple):
            given = jax.tree.map(
                lambda v: missing if v is None else v, given, is_leaf=lambda v: v is None
            )
        on_device = isinstance(given, jax.Array) or is_traced(given)
        with np.errstate(over="ignore"):
            array = jnp.asarray(given, dtype) if on_device else np.asarray(given, dtype)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, not {given!r:.200}.") from None
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(f"{name} has shape {array.shape} where x0 has {shape}.")
    return array
