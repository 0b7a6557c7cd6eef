"""Ways to get several results from one kernel.

XLA gives a kernel one result, unless it is a reduction of several arrays at once. So it would read
a vector once for each inner product, and compile a kernel for each scalar of the solver's state.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import _jax
from jaxcg._base import modes

P = ParamSpec("P")
T = TypeVar("T")

# Tuned on long sums in float32: longer rows round worse, and shorter ones leave more to store.
_ROWS, _ONE_ROW = range(256, 31, -1), 1024
_LONG = 2**16  # derived: XLA's own maximum loses 40 microseconds here, at 0.6 ms for a million
_FEWEST_RESULTS = 3  # measured: it compiles in about the time of two kernels with one result
_MOST_INPUTS = 90  # measured: XLA fuses nothing into a reduction with more than 96

_ARITHMETIC = {
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp", "floor"),
    *("ceil", "sqrt", "rsqrt", "square", "pow", "integer_pow", "exp", "exp2", "log", "is_finite"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "shift_left", "select_n"),
    *("copy", "convert_element_type", "broadcast_in_dim", "stop_gradient", "jit"),
}
_separate = contextvars.ContextVar("separate", default=False)


def sums(arrays: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """The sum of each of several arrays of one shape. On one CPU none of the arrays is stored."""
    if len(arrays) == 1 or _is_in_mesh(arrays):
        return _each_sum(*arrays)
    return _sums.bind(*_of_one_precision(arrays))


def maxima(arrays: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """The largest entry of each of several arrays of one shape, none of which is negative."""
    if (len(arrays) == 1 and arrays[0].size < _LONG) or _is_in_mesh(arrays):
        return _each_max(*arrays)
    return _maxima.bind(*_of_one_precision(arrays))


def one_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Have the scalar arithmetic with which a function ends compiled as one kernel.

    Whatever leads up to an operation on a vector is compiled as usual, so a function gains most if
    it only reduces vectors and hands them on.
    """

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        bound = functools.partial(function, *args, **keywords)
        fuses = not _separate.get() and _jax.is_staging() and not _is_in_mesh(())
        return _fused(bound) if fuses else bound()

    return call


@contextlib.contextmanager
def separately(wanted: bool = True) -> Iterator[None]:
    """Leave the scalars to XLA while tracing within this.

    Each call of a program spends about 0.3 microseconds on each operation in a joined kernel,
    whether or not it runs. That comes to a millisecond, which is longer than a tiny solve.
    """
    token = _separate.set(wanted or _separate.get())
    try:
        yield
    finally:
        _separate.reset(token)


def together(scalars: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """The same scalars, as the results of one kernel."""
    if len(scalars) < 2 or _separate.get() or _is_in_mesh(scalars):
        return scalars
    groups = (scalars[at : at + _MOST_INPUTS] for at in range(0, len(scalars), _MOST_INPUTS))
    return [v for group in groups for v in _as_reduction(lambda *_: [], group, [])]


def is_joinable(kind: Any) -> bool:
    """Whether a value of this type can be a result of a joined kernel."""
    scalar = not getattr(kind, "shape", 1)
    return scalar and getattr(kind.dtype, "kind", "k") in "bif" and kind.dtype.itemsize != 2


def _fused(function: Callable[[], T]) -> T:
    """Trace it, run what involves vectors as it is, and run the rest within one reduction."""
    returned: list[Any] = []

    def traced() -> list[Any]:
        leaves, structure = jax.tree.flatten(function())
        returned.extend(([None if isinstance(v, _jax.Tracer) else v for v in leaves], structure))
        return [v for v in leaves if isinstance(v, _jax.Tracer)]

    with separately():
        closed = jax.make_jaxpr(traced)()
    (leaves, structure), jaxpr = returned, closed.jaxpr
    early, last = _split(jaxpr)
    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    made = {v for equation in last for v in equation.outvars}
    outputs = list(dict.fromkeys(v for v in _variables(jaxpr.outvars) if v in made))
    inputs = list(dict.fromkeys(v for e in last for v in _variables(e.invars) if v not in made))
    # JAX caches a combining function, so that must not hold the jaxpr and with it our tracers.
    blank = jaxpr.replace(constvars=[], eqns=[], outvars=[])
    values |= _evaluate(blank, early, values, [v for e in early for v in e.outvars])

    def compute(*given: Any) -> list[Any]:
        return list(_evaluate(blank, last, dict(zip(inputs, given, strict=True)), outputs).values())

    @jax.custom_jvp
    def joined(*given: Any) -> list[Any]:
        return _as_reduction(compute, given, [v.aval.dtype for v in outputs])[len(given) :]

    joined.defjvp(functools.partial(jax.jvp, compute))  # A reduction's own fails on integers.
    given = [values[v] for v in inputs]
    plain = len(outputs) < _FEWEST_RESULTS or _is_in_mesh(given)
    results = compute(*given) if plain else joined(*given)
    values.update(zip(outputs, results, strict=True))
    new = (
        jnp.asarray(v.val, v.aval.dtype) if _jax.is_literal(v) else values[v] for v in jaxpr.outvars
    )
    return structure.unflatten(next(new) if v is None else v for v in leaves)


def _split(jaxpr: Any) -> tuple[list[Any], list[Any]]:
    """The equations that are not scalar arithmetic, with all that they need, and then the rest."""
    needed: set[Any] = set()
    early, last = [], []
    for equation in reversed(jaxpr.eqns):
        if needed.isdisjoint(equation.outvars) and _is_scalar_arithmetic(equation):
            last.append(equation)
        else:
            early.append(equation)
            needed.update(_variables(equation.invars))
    return early[::-1], last[::-1]


def _evaluate(blank: Any, equations: list[Any], values: Any, wanted: list[Any]) -> dict[Any, Any]:
    part = blank.replace(constvars=list(values), eqns=equations, outvars=wanted)
    return dict(zip(wanted, _jax.eval_jaxpr(part, list(values.values())), strict=True))


def _as_reduction(
    compute: Callable[..., list[Any]], inputs: Sequence[Any], dtypes: Sequence[Any]
) -> list[Any]:
    """The inputs and `compute(*inputs)`, from a reduction over two equal elements.

    An element holds a flag, the inputs and room for the results. The initial value has no flag, so
    in any order of combination the last one computes the results from the true inputs.
    """

    def combine(a: Sequence[jax.Array], b: Sequence[jax.Array]) -> list[jax.Array]:
        chosen = [lax.select(b[0], v, u) for u, v in zip(a[:count], b, strict=False)]
        results = compute(*_cast(chosen[1:], types))
        return [*chosen, *_cast(results, [v.dtype for v in a[count:]])]

    count, types = 1 + len(inputs), [*(jax.typeof(v).dtype for v in inputs), *dtypes]
    element = _of_one_precision([np.True_, *inputs, *(np.zeros((), dtype) for dtype in dtypes)])
    initial = [np.zeros((), v.dtype) for v in element]
    results = lax.reduce([lax.broadcast(v, (2,)) for v in element], initial, combine, (0,))
    # Without the barrier XLA copies the reduction into the kernels that read its results.
    return _cast(lax.optimization_barrier(results)[1:], types)


def _cast(arrays: Sequence[Any], dtypes: Sequence[Any]) -> list[Any]:
    pairs = zip(arrays, dtypes, strict=False)
    return [
        v if getattr(v, "dtype", None) == t else lax.convert_element_type(v, t) for v, t in pairs
    ]


def _of_one_precision(arrays: Sequence[Any]) -> list[Any]:
    """XLA refuses a reduction of floats of different widths."""
    types = [jax.typeof(v).dtype for v in arrays]
    wide = np.dtype(np.float64) in types
    return _cast(arrays, [np.dtype(np.float64) if wide and t.kind == "f" else t for t in types])


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [v for v in atoms if not _jax.is_literal(v)]


def _is_scalar_arithmetic(equation: Any) -> bool:
    types = [v.aval for v in (*equation.invars, *equation.outvars)]
    if equation.primitive.name not in _ARITHMETIC or not all(map(is_joinable, types)):
        return False
    inner = equation.params.get("jaxpr")
    return inner is None or (not inner.consts and all(map(_is_scalar_arithmetic, inner.eqns)))


def _is_in_mesh(arrays: Sequence[Any]) -> bool:
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(v).sharding.mesh for v in arrays)
    return not all(mesh.empty for mesh in meshes)


@functools.cache
def _each(operation: Callable[..., jax.Array]) -> Callable[..., list[jax.Array]]:
    return lambda a, b: list(map(operation, a, b))


def _each_sum(*arrays: jax.Array) -> list[jax.Array]:
    return [lax.reduce_sum(v, range(v.ndim)) for v in arrays]


def _each_max(*arrays: jax.Array) -> list[jax.Array]:
    return [jnp.max(v, initial=0) for v in arrays]


def _joined_maxima(*arrays: jax.Array) -> Sequence[jax.Array]:
    if len(arrays) == 1:  # XLA's code for a single result is several times as slow.
        return [jnp.maximum(*_joined_maxima(*arrays, *arrays))]
    zeros = [np.zeros((), v.dtype) for v in arrays]
    return lax.reduce(list(arrays), zeros, _each(lax.max), range(arrays[0].ndim))


def _joined_sums(*arrays: jax.Array) -> Sequence[jax.Array]:
    """By rows and then over the rows' totals, so that a long sum keeps its accuracy."""
    size, zeros = arrays[0].size, [np.zeros((), arrays[0].dtype)] * len(arrays)
    add = _each(lax.add)

    def along_rows(rows: list[jax.Array]) -> Sequence[jax.Array]:
        return lax.reduce(rows, zeros, add, (rows[0].ndim - 1,))

    if size <= _ONE_ROW:
        return along_rows([v.ravel() for v in arrays])
    row = min(_ROWS, key=lambda row: size % row > 0)
    whole = size - size % row
    totals = _joined_sums(*along_rows([v.ravel()[:whole].reshape(-1, row) for v in arrays]))
    return add(totals, along_rows([v.ravel()[whole:] for v in arrays])) if whole < size else totals


def _reduction(name: str, each: Callable[..., Any], joined: Callable[..., Any]) -> _jax.Primitive:
    """A primitive that is `joined` on one CPU, and `each` in every other use."""

    @modes.shielded
    def lower_for_a_cpu(context: Any, *arrays: Any) -> Any:
        """Only now does a jit's `in_shardings` show, under which a joined one would gather."""
        function = joined if _jax.device_count(context) == 1 else each
        return _jax.mlir.lower_fun(function)(context, *arrays)

    def jvp(arrays: Any, tangents: Any) -> Any:
        return jax.jvp(each, tuple(arrays), tuple(map(_jax.ad.instantiate_zeros, tangents)))

    primitive = _jax.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(each)
    primitive.def_abstract_eval(lambda *types: [_jax.ShapedArray((), t.dtype) for t in types])
    _jax.ad.primitive_jvps[primitive] = jvp
    _jax.batching.primitive_batchers[primitive] = lambda arrays, axes: (
        jax.vmap(each, tuple(axes))(*arrays),
        [0] * len(arrays),
    )
    _jax.mlir.register_lowering(primitive, _jax.mlir.lower_fun(each))
    _jax.mlir.register_lowering(primitive, lower_for_a_cpu, platform="cpu")
    return primitive


_sums = _reduction("jaxcg_sums", _each_sum, _joined_sums)
_maxima = _reduction("jaxcg_maxima", _each_max, _joined_maxima)
