"""Rewrite a traced program into fewer kernels, for XLA's CPU backend.

That backend gives each kernel one result. So it makes a kernel for each scalar that is read twice,
at some 10 ms of compiling apiece, and reads a vector once for each inner product. Here the scalar
arithmetic between two vector operations becomes one kernel, and so do the sums that are ready
together. The values are the same, to rounding.
"""

import collections
import enum
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxcg._base import xla

Values = dict[Any, Any]  # by variable

_ARITHMETIC = frozenset(
    "abs add and clamp convert_element_type copy div eq exp exp2 ge gt integer_pow is_finite le "  # noqa: SIM905
    "log lt max min mul ne neg not or pow rem rsqrt select_n shift_left sign sqrt sub xor".split()
)
_DTYPES = frozenset(map(np.dtype, (bool, np.int32, np.int64, np.float32, np.float64)))
_FEWEST, _MOST = 8, 2000  # tuned: operations that repay a kernel, and that LLVM takes in its stride


class _Kind(enum.IntEnum):
    """The stages of a program take these in turn."""

    OTHER = 0
    SUM = 1
    SCALAR = 2


def evaluate(closed: Any, *inputs: Any) -> list[Any]:
    """As `jax.core.eval_jaxpr`, for a closed jaxpr with no effects."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))
    stages = _stages(_live(jaxpr))
    readers = collections.defaultdict(set, {v: {-1} for v in _variables(jaxpr.outvars)})
    for stage, equations in stages.items():
        for v in _inputs(equations):
            readers[v].add(stage)

    for stage, equations in sorted(stages.items()):
        kind = stage % len(_Kind)
        if kind == _Kind.SUM:
            _sum_together(equations, values)
        elif kind == _Kind.SCALAR and xla.HAS_ONE_KERNEL and _FEWEST <= len(equations) <= _MOST:
            wanted = [v for e in equations for v in e.outvars if readers[v] - {stage}]
            values.update(zip(wanted, _as_one_kernel(equations, values, wanted), strict=True))
        else:
            for equation in equations:
                results = _apply(equation, _read(values, equation.invars))
                values.update(zip(equation.outvars, results, strict=True))
    return _read(values, jaxpr.outvars)


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [v for v in atoms if not isinstance(v, Literal)]


def _inputs(equations: Iterable[Any]) -> list[Any]:
    return _variables(v for equation in equations for v in equation.invars)


def _read(values: Values, atoms: Iterable[Any]) -> list[Any]:
    return [v.val if isinstance(v, Literal) else values[v] for v in atoms]


def _live(jaxpr: Any) -> list[Any]:
    """XLA cannot drop a part of a kernel, such as a product that the rule does not read."""
    wanted, kept = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(equation.outvars):
            kept.append(equation)
            wanted.update(_variables(equation.invars))
    return kept[::-1]


def _stages(equations: Iterable[Any]) -> dict[int, list[Any]]:
    """Each equation goes to the first stage of its kind at which its inputs are ready."""
    ready: dict[Any, int] = {}
    stages = collections.defaultdict(list)
    for equation in equations:
        kind = _kind(equation)
        stage = max((ready.get(v, 0) for v in _variables(equation.invars)), default=0)
        stage += (kind - stage) % len(_Kind)
        stages[stage].append(equation)
        ready.update(dict.fromkeys(equation.outvars, stage))
    return stages


def _kind(equation: Any) -> _Kind:
    if equation.primitive.name == "jit" and equation.params["name"] == xla.joinable_sum.__name__:
        return _Kind.SUM
    return _Kind.SCALAR if _is_scalar(equation) else _Kind.OTHER


def _is_scalar(equation: Any) -> bool:
    name = equation.primitive.name
    if name != "jit" and name not in _ARITHMETIC:
        return False
    types = (v.aval for v in (*equation.invars, *equation.outvars))
    if not all(getattr(t, "shape", None) == () and t.dtype in _DTYPES for t in types):
        return False
    inner = equation.params.get("jaxpr")
    return inner is None or (not inner.consts and all(map(_is_scalar, inner.eqns)))


def _sum_together(equations: Sequence[Any], values: Values) -> None:
    alike = collections.defaultdict(list)
    for equation in equations:
        alike[equation.invars[0].aval.shape, equation.invars[0].aval.dtype].append(equation)
    for group in alike.values():
        leaves = [_read(values, equation.invars)[0] for equation in group]
        totals = xla.sums(leaves) if len(leaves) > 1 else [jnp.sum(leaves[0])]
        values.update(zip((equation.outvars[0] for equation in group), totals, strict=True))


def _as_one_kernel(equations: Sequence[Any], values: Values, wanted: Sequence[Any]) -> Any:
    made = {v for equation in equations for v in equation.outvars}
    given = [v for v in dict.fromkeys(_inputs(equations)) if v not in made]

    def scalars(*inputs: Any) -> list[Any]:
        return _unfused(equations, dict(zip(given, inputs, strict=True)), wanted, {})

    return xla.one_kernel(scalars, *_read(values, given))


def _unfused(equations: Iterable[Any], values: Values, wanted: Any, known: Values) -> list[Any]:
    """Each operation apart. XLA would fuse them within the kernel, and compile each fusion too."""

    def once(key: Any, compute: Callable[[], Any]) -> Any:
        if key not in known:
            known[key] = xla.apart(compute())
        return known[key]

    def read(v: Any) -> Any:
        if not isinstance(v, Literal):
            return values[v]
        number = np.asarray(v.val, v.aval.dtype)
        return once((number.dtype, number.tobytes()), lambda: jnp.asarray(number))

    for equation in equations:
        inputs = list(map(read, equation.invars))
        if inner := equation.params.get("jaxpr"):
            named = dict(zip(inner.jaxpr.invars, inputs, strict=True))
            results = _unfused(inner.eqns, named, inner.jaxpr.outvars, known)
        else:
            key = equation.primitive, repr(equation.params), *map(id, inputs)
            results = once(key, functools.partial(_apply, equation, inputs))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, wanted))


def _apply(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name == "while":
        return _loop(params, inputs)
    if primitive.name == "cond" and not params.get("branches_platforms"):
        return lax.switch(inputs[0], [_regrouped(b) for b in params["branches"]], *inputs[1:])
    bound = primitive.get_bind_params(params)
    functions, keywords = bound if isinstance(bound, tuple) else ((), bound)  # by JAX's version
    with equation.ctx.manager:
        results = primitive.bind(*functions, *inputs, **keywords)
    return results if primitive.multiple_results else [results]


def _regrouped(closed: Any, *first: Any) -> Callable[..., list[Any]]:
    return lambda *rest: evaluate(closed, *first, *rest)


def _loop(params: dict[str, Any], inputs: Sequence[Any]) -> Sequence[Any]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    going = _regrouped(params["cond_jaxpr"], *inputs[:first])
    once = _regrouped(params["body_jaxpr"], *inputs[first:second])
    return jax.lax.while_loop(lambda c: going(*c)[0], lambda c: once(*c), list(inputs[second:]))
