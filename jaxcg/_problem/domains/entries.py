"""Numbers that the user gives for each entry of a leaf."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._problem import bundles
from jaxcg._problem.pytrees import Layout, is_single


def spread(layout: Layout, name: str, given: Any, *, missing: float) -> Any:
    """What the user gave, for each leaf of the solver's vector."""

    def join(parts: list[Any], shapes: list[tuple[int, ...]]) -> Any:
        if all(part is parts[0] for part in parts) and is_single(parts[0]):
            return parts[0]
        xp: Any = jnp if is_traced(parts) else np
        filled = (missing if part is None else part for part in parts)
        arrays = [
            xp.broadcast_to(for_leaf(name, part, shape=shape, dtype=float, missing=missing), shape)
            for part, shape in zip(filled, shapes, strict=True)
        ]
        return bundles.concatenate(arrays)

    parts = layout.spread(name, given)
    return layout.bundles.combine(parts, join) if layout.bundles else parts


def for_leaf(name: str, given: Any, *, shape: tuple[int, ...], dtype: Any, missing: float) -> Any:
    """An array that broadcasts to `shape`. None or a masked entry stands for `missing`."""

    def filled(v: Any) -> Any:
        if isinstance(v, np.ma.MaskedArray):
            return np.ma.filled(v.astype(float), missing)
        return missing if v is None else v

    try:
        given = filled(given)
        if getattr(given, "dtype", None) == np.dtype(object):
            given = np.asarray(given).tolist()
        if isinstance(given, list | tuple):
            given = jax.tree.map(filled, given, is_leaf=lambda v: v is None)
        on_device = isinstance(given, jax.Array) or is_traced(given)
        with np.errstate(over="ignore"):
            array = jnp.asarray(given, dtype) if on_device else np.asarray(given, dtype)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, not {given!r:.200}.") from None
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(f"{name} has shape {array.shape} where x0 has {shape}.")
    return array
