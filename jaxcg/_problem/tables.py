"""Tables in `args`. pandas cannot compute with a tracer, and an array lacks a table's meaning."""

import contextlib
import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _jax
from jaxcg._base import checks
from jaxcg._problem import foreign

_AGREEMENT = 1e-6  # derived: float32's rounding, for an f that has some data in that precision
_BINARY = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"
_COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
_ARRAYS_OWN = frozenset(("dtype", "shape", "ndim", "size", "flags", "view", "tobytes"))


class _Unknown(np.ndarray):
    """A NumPy array that a stand-in treats as it does a tracer."""


class StandIn(np.ndarray):
    """An array for JAX, whose methods and operators are those of the table that it stands for.

    So `X - X.mean()` is pandas' own, and the labels are left behind only where it meets x.
    """

    _table: Any = None  # None in the arrays that NumPy derives from it

    def __getattribute__(self, name: str) -> Any:
        table = None if name[0] == "_" or name in _ARRAYS_OWN else self._table
        if table is None or not hasattr(table, name):
            if name == "at":
                return jnp.asarray(self).at
            return super().__getattribute__(name)
        if name in ("loc", "iloc"):
            return _Indexer(getattr(table, name))
        if callable(getattr(table, name)):
            return functools.partial(_apply, lambda v, *a, **k: getattr(v, name)(*a, **k), self)
        return stand_in(getattr(table, name))

    def __getitem__(self, key: Any) -> Any:
        with contextlib.suppress(Exception):
            return _apply(operator.getitem, self, key)
        if self._table is not None and isinstance(key, str):
            raise KeyError(key)
        return np.asarray(self)[key]

    def __iter__(self) -> Any:
        return iter(np.asarray(self) if self._table is None else self._table)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        return _apply(getattr(ufunc, method), *inputs, **keywords)


def _apply(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """To the tables themselves, unless x has a part in it."""
    kinds = [
        leaf for leaf in jax.tree.leaves((args, keywords)) if isinstance(leaf, jax.Array | _Unknown)
    ]
    if not kinds:
        args, keywords = jax.tree.map(_own, (args, keywords))
        return stand_in(function(*args, **keywords))
    convert = jnp.asarray if isinstance(kinds[0], jax.Array) else np.asarray
    args = jax.tree.map(lambda v: convert(np.asarray(v)) if isinstance(v, StandIn) else v, args)
    return function(*args, **keywords)


def _forward(name: str, function: Callable[..., Any]) -> None:
    setattr(StandIn, name, lambda self, *others: _apply(function, self, *others))


for _name in (*_BINARY, *_COMPARISONS, "neg", "pos", "abs", "invert"):
    _forward(f"__{_name}__", getattr(operator, f"__{_name}__"))
for _name in _BINARY:
    _forward(
        f"__r{_name}__",
        functools.partial(lambda f, a, b: f(b, a), getattr(operator, f"__{_name}__")),
    )
    _forward(f"__i{_name}__", getattr(operator, f"__{_name}__"))


class _Indexer:
    def __init__(self, indexer: Any) -> None:
        self._indexer = indexer

    def __getitem__(self, key: Any) -> Any:
        return stand_in(self._indexer[jax.tree.map(_own, key)])


def stand_in(leaf: Any) -> Any:
    if not foreign.is_foreign(leaf) or isinstance(leaf, StandIn):
        return leaf
    array = foreign.as_array(leaf)
    if foreign.overflows(array):
        array = array.astype(float)  # which JAX rounds, where it would wrap an integer around
    view = array.view(StandIn)
    view._table = None if isinstance(leaf, np.ndarray | range) else leaf
    return view


def by_columns(leaf: Any) -> Any:
    """For an f that takes a table as a pytree."""
    if foreign.is_foreign(leaf) and hasattr(leaf, "columns"):
        return {name: stand_in(leaf[name]) for name in leaf.columns}
    return stand_in(leaf)


def _own(leaf: Any) -> Any:
    if not isinstance(leaf, StandIn):
        return leaf
    return np.asarray(leaf) if leaf._table is None else leaf._table


def check_meaning(value: Callable[[Any, Any], Any], like: Any, args: Any, reading: Any) -> None:
    """Refuse a `reading` of args under which `value(x, args)` is not what SciPy would find.

    Whatever depends on x is a JAX array, whose `std`, for one, is not a Series'. There is nothing
    to compare with if f does not work on NumPy's arrays and the tables themselves.
    """
    if checks.is_traced(args):
        return
    random = np.random.default_rng(0)
    x = tuple(random.uniform(0.5, 1.5, leaf.shape) for leaf in like)
    with _jax.eval_context(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            theirs = float(value(x, args))
            ours = float(value(tuple(leaf.view(_Unknown) for leaf in x), reading))
        except Exception:
            return
    if np.isfinite(theirs) and not abs(ours - theirs) <= _AGREEMENT * abs(theirs):
        raise ValueError(
            f"f gives {theirs:.6g} with the tables in args, but {ours:.6g} once they have met x "
            "and become JAX arrays. Those keep no labels, do not skip NaN, and have other defaults "
            "for std and var. Pass to_numpy() of each table, and write f for arrays."
        )
