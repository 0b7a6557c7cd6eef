"""Checks of single arguments, with errors that name them."""

import difflib
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _jax

P = ParamSpec("P")
T = TypeVar("T")
NEVER = 2**31 - 1  # derived: the largest count that an int32 holds
_LIBRARIES = "jaxcg", "jax", "optax", "scipy", "contextlib"
_SCIPYS = {
    "bounds": "give lower= and upper=, each a number or a pytree like x0",
    "method": "give rule=, or leave it out",
    "tol": "give gtol=, or leave it out",
    "options": "give each option as a keyword, such as maxiter=",
}


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """At the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def refusing_scipys_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Those who come from SciPy get told the keyword that does the same here."""

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        for name in _SCIPYS.keys() & keywords.keys():
            raise TypeError(f"{name}= is a keyword of SciPy's. Here, {_SCIPYS[name]}.")
        return function(*args, **keywords)

    return call


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, _jax.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing(inputs: Any) -> bool:
    """Within `jit` even concrete inputs give traced results."""
    return _jax.is_staging() or is_traced(inputs)


def real(name: str, value: Any) -> float:
    """A Python float from any concrete real number."""
    if isinstance(value, _jax.Tracer):
        raise TypeError(f"{name} shapes the compiled program, so it cannot be a traced value.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if math.isnan(value):
        raise ValueError(f"{name} must be a number, not NaN.")
    return float(value)


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """A float strictly between `low` and `high`."""
    number = real(name, value)
    if not low < number < high:
        raise ValueError(f"{name} must satisfy {low:g} < {name} < {high:g}, but it is {value}.")
    return number


def whole(name: str, value: Any, least: int) -> int:
    """An int of at least `least`; 1e4 counts as whole."""
    number = real(name, value)
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but it is {value}.")
    return int(number)


def count(name: str, value: Any, least: int) -> Any:
    """A limit as an int32, where anything larger means none. It may be traced."""
    if isinstance(value, _jax.Tracer):
        return jnp.maximum(traced_scalar(name, value), least).astype(jnp.int32)
    return np.int32(whole(name, min(real(name, value), NEVER), least))


def traced_scalar(name: str, value: Any) -> jax.Array:
    if value.ndim:
        raise TypeError(f"{name} must be a scalar, but it has shape {value.shape}.")
    return jax.lax.stop_gradient(value)


def spelling(name: str) -> str:
    """Names match in any letter case, with or without separators."""
    return name.lower().replace("-", "").replace("_", "").replace(" ", "")


def look_up(kind: str, name: str, known: Mapping[str, T]) -> T:
    """The entry of that name, or an error that suggests near ones."""
    if name in known:
        return known[name]
    spelt = {spelling(key): key for key in known}
    if spelling(name) in spelt:
        return known[spelt[spelling(name)]]
    near = [repr(spelt[key]) for key in difflib.get_close_matches(spelling(name), spelt)]
    hint = f" Did you mean {' or '.join(near)}?" if near else ""
    raise ValueError(f"Unknown {kind} {name!r}.{hint} The names are: {', '.join(known)}.")
