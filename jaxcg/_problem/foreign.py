"""Data that JAX does not take as it is: pandas objects, ranges, object arrays and wide integers."""

import decimal
import itertools
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def is_foreign(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype == object
    native = isinstance(leaf, np.generic | jax.Array | jax.Ref | type)
    return isinstance(leaf, range) or (hasattr(leaf, "__array__") and not native)


def is_number(item: Any) -> bool:
    return isinstance(item, numbers.Complex | decimal.Decimal | np.bool_)


def as_array(leaf: Any) -> np.ndarray:
    """It stays an object array unless all its entries are numbers."""
    array = np.asarray(leaf)
    if array.dtype != object or not all(map(is_number, array.flat)):
        return array
    inferred = np.array(array.tolist())
    return inferred.astype(float) if inferred.dtype == object else inferred


def overflows(leaf: Any) -> bool:
    """Whether it holds integers that JAX would wrap around, as it does with x64 off."""
    if not (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu" and leaf.size):
        return False
    kept = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype).name)
    narrower = kept.bits < 8 * leaf.dtype.itemsize
    return narrower and bool(leaf.min() < kept.min or leaf.max() > kept.max)


class OverflowingError(ValueError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"{name} holds 64-bit integers that int32 cannot hold, and JAX would wrap them around. "
            "Subtract an origin from them, convert them to floats, or enable jax_enable_x64."
        )


def check_labels(start: Mapping[str, Any], entries: Mapping[str, Any], args: Any) -> None:
    """The start must agree with what is given for its `entries`, and with each of the args."""
    _check_pairs({**start, **entries})
    if any(map(_axes, start.values())):
        for name, leaf in _named(args).items():
            _check_pairs({**start, name: leaf})


def check_labels_within(args: Any) -> None:
    _check_pairs(_named(args))


def _named(args: Any) -> dict[str, Any]:
    return {f"args{jax.tree_util.keystr(at)}": v for at, v in jax.tree.leaves_with_path(args)}


def _check_pairs(named: Mapping[str, Any]) -> None:
    """Refuse pandas objects that would be matched differently by label and by position."""
    axes = {name: found for name, tree in named.items() if (found := _axes(tree))}
    for (name, own), (other, theirs) in itertools.combinations(axes.items(), 2):
        for axis in own:
            alike = [labels for labels in theirs if len(labels) == len(axis)]
            if not any(map(axis.equals, alike)) and any(axis.isin(a).any() for a in alike):
                raise ValueError(
                    f"{name} and {other} share labels, but not in the same order, and jaxcg "
                    "matches entries by position. Align them with reindex, or pass to_numpy()."
                )


def _axes(tree: Any) -> list[Any]:
    if "pandas" not in sys.modules:  # a long list is then not walked for nothing
        return []
    leaves = filter(is_foreign, jax.tree.leaves(tree))
    axes = (axis for leaf in leaves for axis in getattr(leaf, "axes", ()))
    return [axis.to_flat_index() for axis in axes if hasattr(axis, "to_flat_index")]
