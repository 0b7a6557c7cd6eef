"""Trace a user's function once, and keep the trace only while it can be used again.

A trace turns everything the function reads (arguments and closed-over values alike) into plain
data, which is what lets the solution be differentiated with respect to either. Compiled programs
hang on the trace. `jax.jit`'s own cache would keep every lambda and its data alive.
"""

import contextlib
import dataclasses
import enum
import functools
import inspect
import numbers
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base import modes
from jaxcg._base.checks import is_traced
from jaxcg._base.pytrees import Skeleton, is_array
from jaxcg._objective.modulus import with_safe_modulus

_KEPT = 32  # tuned: traces enough for a program that takes turns among its objectives
_FUNCTIONS = types.FunctionType, types.BuiltinFunctionType, np.ufunc, jax.numpy.ufunc, type
_WRAPPED = jax.custom_jvp, jax.custom_vjp, type(jax.jit(abs))
_VALUES = types.NoneType, numbers.Number, str, bytes, range, enum.Enum, np.dtype, jax.Array
_CONSTANTS = *_FUNCTIONS, *_WRAPPED, *_VALUES, jax.sharding.Mesh, jax.sharding.Sharding, jax.P
_UNTRACEABLE = (
    "jaxcg compiles your function, so x, and the arrays and floats in args, have no values yet. "
    "Write it with jax.numpy, and jnp.where in place of `if`. For a plain NumPy objective use "
    "scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
)


@dataclasses.dataclass(eq=False)
class Trace:
    jaxpr: Any
    output: Skeleton
    output_types: tuple[Any, ...]
    programs: dict[Hashable, Any] | None = None  # None while the trace is not cached
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)  # found by inspecting it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A traced function, as a pytree of the data that it reads."""

    constants: tuple[Any, ...]
    data: tuple[Any, ...]
    trace: Trace = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Any:
        leaves = jax.tree.leaves(inputs)
        outputs = jax.core.eval_jaxpr(
            self.trace.jaxpr.jaxpr, (), *self.constants, *self.data, *leaves
        )
        return self.trace.output.fill(outputs)

    @property
    def output_types(self) -> Any:
        return self.trace.output.fill(self.trace.output_types)


class _Entry(NamedTuple):
    trace: Trace
    constants: tuple[Any, ...]
    watchers: list[weakref.finalize]


_cache: dict[Hashable, _Entry] = {}


def stage(
    adapter: Callable[..., Any], settings: Hashable, bound: tuple[Any, ...], *inputs: Any
) -> Staged:
    """Trace `adapter(settings, bound, *inputs)` for inputs of these types.

    `bound` holds the user's function, and then its arguments. Its arrays and Python floats become
    data; its other leaves (functions, integers, strings) select the trace.
    """
    skeleton, data = Skeleton.of(bound, lambda v: is_array(v) or isinstance(v, float | complex))
    kinds = tuple(map(jax.typeof, (*data, *jax.tree.leaves(inputs))))
    key: Hashable
    try:
        _require_constant(jax.tree.leaves(bound[1:]))
        static = tuple(map(_static_key, skeleton.static))
        key = (adapter, settings, skeleton.treedef, static, kinds, _era())
        if (entry := _cache.pop(key, None)) is None:
            hash(key)  # an empty dict does not try
    except TypeError:  # a leaf that may change in place
        key = entry = None
    if entry is not None:
        _cache[key] = entry  # now the newest
        return Staged(constants=entry.constants, data=data, trace=entry.trace)
    staged = trace(lambda data, *at: adapter(settings, skeleton.fill(data), *at), data, *inputs)
    if key is not None and not is_traced(staged.constants):
        _remember(key, staged, skeleton.static)
    return staged


def trace(function: Callable[..., Any], data: tuple[Any, ...], *inputs: Any) -> Staged:
    """Trace `function(data, *inputs)` afresh."""
    shapes = []

    def flat(data: Any, inputs: Any) -> tuple[Any, ...]:
        shape, outputs = Skeleton.of(function(data, *inputs))
        shapes.append(shape)
        return outputs

    try:
        with modes.callers():
            closed = jax.make_jaxpr(flat)(data, inputs)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(_UNTRACEABLE)
        raise
    constants = tuple(closed.consts)
    if constants:  # make them inputs, so that the jaxpr holds neither data nor tracers
        evaluate = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        closed = jax.make_jaxpr(evaluate)(constants, *data, *jax.tree.leaves(inputs))
    traced = Trace(
        jaxpr=with_safe_modulus(closed), output=shapes[0], output_types=tuple(closed.out_avals)
    )
    return Staged(constants=constants, data=data, trace=traced)


@jax.tree_util.register_static
class _Era:
    """Equal only to itself."""


@jax.jit
def _new_era() -> _Era:
    return _Era()


def _era() -> Hashable:
    """It is new wherever `jax.jit` traces anew: under other settings, or after `clear_caches`."""
    with modes.callers():
        return _new_era()


def _require_constant(leaves: Any) -> None:
    if not all(is_array(leaf) or is_constant(leaf) for leaf in leaves):
        raise TypeError


def is_constant(leaf: Any) -> bool:
    """Whether it cannot have changed since it was traced. A function is taken to be pure."""
    if isinstance(leaf, functools.partial):
        return is_constant((leaf.func, *leaf.args, *leaf.keywords.values()))
    if inspect.ismethod(leaf):
        return is_constant(leaf.__self__)
    if isinstance(leaf, tuple | frozenset):
        return all(map(is_constant, leaf))
    if isinstance(leaf, _CONSTANTS):
        return True
    if dataclasses.is_dataclass(leaf) and leaf.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return all(is_constant(getattr(leaf, f.name)) for f in dataclasses.fields(leaf))
    return False


def _static_key(leaf: Any) -> Any:
    if leaf is None:
        return None
    if _is_known_by_identity(leaf):
        if not callable(leaf):
            raise TypeError
        with contextlib.suppress(TypeError):
            return weakref.WeakMethod(leaf) if inspect.ismethod(leaf) else weakref.ref(leaf)
    return type(leaf), leaf


def _is_known_by_identity(leaf: Any) -> bool:
    return inspect.ismethod(leaf) or type(leaf).__hash__ is object.__hash__


def _remember(key: Hashable, staged: Staged, static: tuple[Any, ...]) -> None:
    watchers = []
    for leaf in filter(_is_known_by_identity, filter(callable, static)):
        with contextlib.suppress(TypeError):
            watchers.append(weakref.finalize(getattr(leaf, "__self__", leaf), _forget, key))
    staged.trace.programs = {}
    _cache[key] = _Entry(trace=staged.trace, constants=staged.constants, watchers=watchers)
    for oldest in list(_cache)[:-_KEPT]:
        _forget(oldest)


def _forget(key: Hashable) -> None:
    if entry := _cache.pop(key, None):
        entry.trace.programs = None
        for watcher in entry.watchers:
            watcher.detach()
