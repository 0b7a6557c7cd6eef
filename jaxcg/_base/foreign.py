"""Data that JAX does not take as it is: pandas objects, ranges and object arrays."""

import decimal
import numbers
from typing import Any

import jax
import numpy as np


def is_foreign(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype == object
    native = isinstance(leaf, np.generic | jax.Array | type)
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


def readings(tree: Any) -> list[Any]:
    """Other ways to hand this to a function: as arrays, and with tables as dicts of columns."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(map(is_foreign, leaves)):
        return []
    arrays = [as_array(leaf) if is_foreign(leaf) else leaf for leaf in leaves]
    tables = {i: leaf for i, leaf in enumerate(leaves) if _is_table(leaf)}
    columns = {i: {name: as_array(t[name]) for name in t.columns} for i, t in tables.items()}
    named = [columns.get(i, array) for i, array in enumerate(arrays)]
    return [jax.tree.unflatten(structure, reading) for reading in [arrays] + [named] * bool(tables)]


def _is_table(leaf: Any) -> bool:
    return is_foreign(leaf) and hasattr(leaf, "columns")
