"""Split a jaxpr into what it computes, as a key, and the arrays and floats that it reads, as data.

Two traces with equal keys give equal values and derivatives for equal data, so they can share
their compiled programs. What cannot become data is part of the key, by value or by identity.
"""

import dataclasses
import dis
import functools
import hashlib
import os
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxcg import _jax

_JAX = jax.__path__[0] + os.sep
_SMALL = 2**12  # derived: entries, which take no longer to hash than an equation takes to trace
_CUSTOM = "custom_jvp_call", "custom_vjp_call"


class Fingerprint(NamedTuple):
    key: Hashable
    data: tuple[Any, ...]
    held: tuple[Any, ...]  # objects of the user's that a copy of the jaxpr would keep alive
    untraced: tuple[Any, ...] = ()  # custom derivatives that the key says nothing of


# JAX caches the jaxpr of a jitted function, so its fingerprint need be taken only once.
_known: weakref.WeakKeyDictionary[Any, dict[tuple[bool, bool], Fingerprint]]
_known = weakref.WeakKeyDictionary()


def fingerprint(closed: Any, *, hoist: bool = True, rules: bool = True) -> Fingerprint:
    """With `hoist`, constants are data. With `rules`, custom derivatives are in the key."""
    known = _known.setdefault(closed, {})
    if (hoist, rules) not in known:
        known[hoist, rules] = _Reader(hoist=hoist, rules=rules).read(closed)
    return known[hoist, rules]


def of_derivative(closed: Any, count: int) -> Hashable:
    """A key for the derivative in the last `count` inputs, which tells `untraced` rules apart.

    Such a rule allows a derivative only in some of its inputs, as diffrax's loops do.
    """

    def pulled_back(constants: Sequence[Any], *inputs: Any) -> Any:
        def call(*moving: Any) -> Any:
            return _jax.eval_jaxpr(closed.jaxpr, constants, *inputs[:-count], *moving)

        return _pulled_back(call, inputs[-count:])

    try:
        derivative = jax.make_jaxpr(pulled_back)(closed.consts, *closed.in_avals)
    except Exception:  # it has no reverse mode, so only the very same rules are known to match
        return fingerprint(closed).untraced
    return fingerprint(derivative, hoist=False, rules=False).key


def _pulled_back(function: Callable[..., Any], inputs: Sequence[Any]) -> list[Any]:
    def floats(values: Any) -> list[Any]:
        return [v for v in values if _is_inexact(jax.typeof(v))]

    outputs, pull_back = jax.vjp(lambda *moving: floats(function(*moving)), *inputs)
    return floats(pull_back(outputs))


def describe(value: Any) -> Fingerprint:
    """Of anything else that a trace depends on."""
    reader = _Reader(hoist=False, rules=False)
    return Fingerprint(key=reader.parameter(value), data=(), held=tuple(reader.held))


def evaluate(closed: Any, data: Sequence[Any], *inputs: Any) -> list[Any]:
    """`closed` at the inputs, with `data` in place of its fingerprint's."""
    jaxpr, rest = getattr(closed, "jaxpr", closed), iter(data)
    constants = [next(rest) for _ in jaxpr.constvars]

    def atom(v: Any) -> Any:
        return _jax.Literal(next(rest), v.aval) if _is_data(v) else v

    def rebound(equation: Any) -> Any:
        equation = equation.replace(invars=_map_operands(equation, atom))
        inner = _bodies(equation)
        if not any(fingerprint(body).data for body in inner):
            return equation
        parts = [(body, [next(rest) for _ in fingerprint(body).data]) for body in inner]
        functions = [functools.partial(evaluate, *part) for part in parts]
        again = functools.partial(_AGAIN[equation.primitive.name], equation, *functions)
        return equation.replace(primitive=_Call("jaxcg_call"), params={"function": again})

    equations = list(map(rebound, jaxpr.eqns))
    jaxpr = jaxpr.replace(eqns=equations, outvars=list(map(atom, jaxpr.outvars)))
    return _jax.eval_jaxpr(jaxpr, constants, *inputs)


class _Reader:
    """It collects the data in the order in which `evaluate` takes it."""

    def __init__(self, *, hoist: bool, rules: bool) -> None:
        self._hoist, self._rules = hoist, rules
        self._numbers: dict[Any, int] = {}
        self.data: list[Any] = []
        self.held: list[Any] = []
        self.untraced: list[Any] = []

    def read(self, closed: Any) -> Fingerprint:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        self.data += map(_plain, constants) if self._hoist else ()
        key = (
            len(constants) if self._hoist else tuple(map(self.parameter, constants)),
            self._define((*jaxpr.constvars, *jaxpr.invars)),
            tuple(map(self._equation, jaxpr.eqns)),
            tuple(map(self._atom, jaxpr.outvars)),
        )
        return Fingerprint(_Hashed(key), tuple(self.data), tuple(self.held), tuple(self.untraced))

    def _define(self, variables: Sequence[Any]) -> Hashable:
        for v in variables:
            self._numbers.setdefault(v, len(self._numbers))
        return tuple(v.aval for v in variables)

    def _atom(self, v: Any) -> Hashable:
        if self._hoist and _is_data(v):
            self.data.append(np.asarray(v.val, v.aval.dtype))
            return v.aval
        return self._fixed(v)

    def _fixed(self, v: Any) -> Hashable:
        if _jax.is_literal(v):
            return v.aval, self.parameter(np.asarray(v.val, v.aval.dtype))
        return self._numbers[v]

    def _equation(self, equation: Any) -> Hashable:
        operands = tuple(_map_operands(equation, self._atom, self._fixed))
        params, opened = equation.params, _bodies(equation) if self._hoist else ()
        bodies = tuple(self._take(fingerprint(body)) for body in opened)
        if opened:
            params = {name: v for name, v in params.items() if name not in _BODIES}
        elif equation.primitive.name in _CUSTOM:
            rule = self._rule(equation) if self._rules else ()
            params = {"call": params["call_jaxpr"], "rule": rule}
        parameters = tuple((name, self.parameter(v)) for name, v in params.items())
        context = repr(equation.ctx)
        results = self._define(equation.outvars)
        return equation.primitive, operands, bodies, parameters, context, results

    def _take(self, inner: Fingerprint) -> Hashable:
        self.data += inner.data
        self.held += inner.held
        self.untraced += inner.untraced
        return inner.key

    def _rule(self, equation: Any) -> Any:
        """A custom derivative is a new object in each trace, so it is known by its own trace."""
        count = equation.params["num_consts"]

        def pulled_back(*inputs: Any) -> Any:
            def call(*moving: Any) -> Any:
                return _jax.bind(equation, *inputs[:count], *moving)

            return _pulled_back(call, inputs[count:])

        try:
            closed = jax.make_jaxpr(pulled_back)(*(v.aval for v in equation.invars))
        except Exception:  # it has no reverse mode in some input
            self.untraced += (self.parameter(tuple(equation.params.values())),)
            return ()
        return self._take(fingerprint(closed, hoist=False, rules=False))

    def parameter(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return tuple(map(self.parameter, value))
        if hasattr(value, "eqns"):
            return self._take(fingerprint(value, hoist=False, rules=self._rules))
        # An array is known by its entries, since a trace may make it anew or the user change it.
        if _is_small_array(value) or _jax.is_from_numpy(value):
            value = value if isinstance(value, np.ndarray) else np.asarray(value)
            self.held += [value] * bool(value.ndim)
            return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if hasattr(value, "callback_func"):
            return self.parameter((value.callback_func, value.in_tree))
        if isinstance(value, types.MethodType | functools.partial) or not _is_value(value):
            self.held.append(value)
        return (type(value), value) if _is_hashable(value) else _Same(value)

    def _function(self, function: types.FunctionType) -> Hashable:
        cells, defaults = function.__closure__ or (), function.__defaults__ or ()
        if function.__code__.co_filename.startswith(_JAX):  # a wrapper of the user's callback
            read = self.parameter([_contents(cell, function) for cell in cells])
        else:
            self.held += cells
            read = _Closure(function)
        given = self.parameter((*defaults, *(function.__kwdefaults__ or {}).values()))
        return function.__code__, id(function.__globals__), read, given


def _plain(constant: Any) -> Any:
    """JAX reuses its conversion of a NumPy array while that lives, and so misses a change."""
    return np.asarray(constant) if _jax.is_from_numpy(constant) else constant


def _contents(cell: types.CellType, function: Any) -> Any:
    value = cell.cell_contents
    return None if value is function else list(value.items()) if type(value) is dict else value


def _is_value(value: Any) -> bool:
    """Whether it is of a kind that holds no data, such as a number, a dtype or a sharding."""
    if isinstance(value, jax.Array) or type(value).__name__ == "WrappedFun":
        return False
    library = type(value).__module__.partition(".")[0]
    return library in ("jax", "jaxlib", "numpy", "builtins") or isinstance(value, _Hashed)


def _is_small_array(value: Any) -> bool:
    concrete = isinstance(value, jax.Array) and not isinstance(value, _jax.Tracer)
    plain = concrete and isinstance(value.dtype, np.dtype) and value.is_fully_addressable
    return plain and value.size <= _SMALL


def _is_hashable(value: Any) -> bool:
    try:
        return hash(value) is not None and not isinstance(value, jax.Array)
    except TypeError:
        return False


def _is_inexact(aval: Any) -> bool:
    return bool(jax.dtypes.issubdtype(aval.dtype, np.inexact))


def _is_data(atom: Any) -> bool:
    return _jax.is_literal(atom) and (bool(atom.aval.shape) or _is_inexact(atom.aval))


def _map_operands(
    equation: Any, change: Callable[[Any], Any], keep: Callable[[Any], Any] = lambda v: v
) -> list[Any]:
    """An exponent is kept, since XLA has far quicker code for the common ones."""
    if equation.primitive is lax.pow_p:
        return [change(equation.invars[0]), keep(equation.invars[1])]
    return list(map(change, equation.invars))


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Equal only for the very same object."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@dataclasses.dataclass(frozen=True, eq=False)
class _Closure:
    """A lambda that f makes anew is the same callback for as long as it reads the same objects."""

    function: types.FunctionType

    def __hash__(self) -> int:
        return hash(self.function.__code__)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Closure) or other.function.__code__ != self.function.__code__:
            return False
        assigns = any(op.opname == "STORE_DEREF" for op in dis.get_instructions(self.function))
        pairs = zip(self.function.__closure__ or (), other.function.__closure__ or (), strict=True)
        return all(a is b or (not assigns and _are_alike(a, b)) for a, b in pairs)


def _are_alike(a: types.CellType, b: types.CellType) -> bool:
    try:
        first, second = a.cell_contents, b.cell_contents
    except ValueError:  # the variable has been deleted
        return False
    return first is second or (_is_immutable((first, second)) and repr(first) == repr(second))


def _is_immutable(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_immutable, value))
    return type(value) in (int, float, str)


class _Hashed(tuple[Any, ...]):
    """A tuple that is hashed only once."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


# A body takes its data by closing over it, so its equation is made again by JAX's own function.
_BODIES = "jaxpr", "cond_jaxpr", "body_jaxpr", "branches"


def _bodies(equation: Any) -> Sequence[Any]:
    """Those whose constants can become data."""
    name, params = equation.primitive.name, equation.params
    if name not in _AGAIN or params.get("branches_platforms"):
        return ()
    if name == "jit":
        shardings = *params["in_shardings"], *params["out_shardings"]
        own = (params["jaxpr"].jaxpr.debug_info.func_filename or "").startswith(_JAX)
        if own or any(isinstance(s, jax.sharding.Sharding) for s in shardings):
            return ()
    return params.get("branches") or [params[body] for body in _BODIES if body in params]


class _Call(_jax.Primitive):
    """Lets `eval_jaxpr` call a Python function in an equation's place."""

    multiple_results = True

    def bind(self, *inputs: Any, **params: Any) -> Any:
        return params["function"](*inputs)


def _scan(equation: Any, body: Callable[..., Any], *inputs: Any) -> list[Any]:
    def count_whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    params = equation.params
    carried = count_whole(equation.outvars, params["jaxpr"].out_avals)
    whole = count_whole(equation.invars, params["jaxpr"].in_avals)

    def body_fun(carry: Sequence[Any], rows: Sequence[Any]) -> tuple[Any, Any]:
        outputs = body(*inputs[: whole - carried], *carry, *rows)
        return tuple(outputs[:carried]), outputs[carried:]

    settings = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(body_fun, inputs[whole - carried : whole], inputs[whole:], **settings)
    return [*carry, *rows]


def _while(equation: Any, cond: Callable[..., Any], body: Callable[..., Any], *inputs: Any) -> Any:
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: cond(*inputs[:first], *carry)[0],
        lambda carry: body(*inputs[first:second], *carry),
        list(inputs[second:]),
    )


def _cond(equation: Any, *rest: Any) -> Any:
    count = len(equation.params["branches"])
    return lax.switch(rest[count], rest[:count], *rest[count + 1 :])


def _checkpoint(equation: Any, body: Callable[..., Any], *inputs: Any) -> Any:
    settings = {name: equation.params[name] for name in ("policy", "prevent_cse")}
    return jax.checkpoint(body, **settings)(*inputs)


_AGAIN: dict[str, Callable[..., Any]] = {
    "jit": lambda _, body, *inputs: body(*inputs),
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "remat2": _checkpoint,
}
