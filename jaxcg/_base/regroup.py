"""Rewrite a traced program into fewer kernels, for XLA's CPU backend.

That backend gives each kernel one result. So it makes a kernel for each scalar that is read twice,
at some 10 ms of compiling apiece, and reads a vector once for each inner product. Here the scalar
arithmetic between two vector operations becomes one kernel, and so do the sums that are ready
together. The values are the same, to rounding.
"""

import collections
import enum
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import _jax
from jaxcg._base import xla

Values = dict[Any, Any]  # by variable

_ARITHMETIC = {
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("sqrt", "rsqrt", "pow", "integer_pow", "exp", "exp2", "log", "is_finite"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "shift_left"),
    *("select_n", "convert_element_type", "copy", "broadcast_in_dim"),
}
_PICKS, _SHORT = ("slice", "squeeze"), range(1, 129)  # tuned: an entry, of a vector so long
_DTYPES = frozenset(map(np.dtype, (bool, np.int32, np.int64, np.float32, np.float64)))
_FEWEST, _MOST = 8, 160  # tuned: operations that repay a kernel; larger ones are slow to compile


class _Kind(enum.IntEnum):
    """The stages of a program take these in turn."""

    OTHER = 0
    SUM = 1
    SCALAR = 2


def evaluate(closed: Any, *inputs: Any) -> list[Any]:
    """As JAX's `eval_jaxpr`, for a closed jaxpr with no effects."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))
    stages = _stages(_live(jaxpr))
    readers = collections.defaultdict(set, {v: {-1} for v in _variables(jaxpr.outvars)})
    for stage, (_, equations) in enumerate(stages):
        for v in _inputs(equations):
            readers[v].add(stage)

    for stage, (kind, equations) in enumerate(stages):
        if kind == _Kind.SUM:
            _sum_together(equations, values)
        elif kind == _Kind.SCALAR and len(equations) >= _FEWEST:
            wanted = [v for e in equations for v in e.outvars if readers[v] - {stage}]
            values.update(zip(wanted, _as_one_kernel(equations, values, wanted), strict=True))
        else:
            _run(equations, values)
    return _read(values, jaxpr.outvars)


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [v for v in atoms if not isinstance(v, _jax.Literal)]


def _inputs(equations: Iterable[Any]) -> list[Any]:
    return _variables(v for equation in equations for v in equation.invars)


def _read(values: Values, atoms: Iterable[Any]) -> list[Any]:
    return [v.val if isinstance(v, _jax.Literal) else values[v] for v in atoms]


def _live(jaxpr: Any) -> list[Any]:
    """XLA cannot drop a part of a kernel, such as a product that the rule does not read."""
    wanted, kept = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(equation.outvars):
            kept.append(equation)
            wanted.update(_variables(equation.invars))
    return kept[::-1]


def _stages(equations: Iterable[Any]) -> list[tuple[_Kind, list[Any]]]:
    """Each equation goes to the first stage of its kind at which its inputs are ready."""
    ready: dict[Any, int] = {}
    constants: set[Any] = set()
    stages = collections.defaultdict(list)
    for equation in equations:
        kind, inputs = _kind(equation), _variables(equation.invars)
        if kind == _Kind.SCALAR and constants.issuperset(inputs):  # XLA will fold it
            kind = _Kind.OTHER
            constants.update(equation.outvars)
        stage = max((ready.get(v, 0) for v in inputs), default=0)
        stage += (kind - stage) % len(_Kind)
        stages[stage].append(equation)
        ready.update(dict.fromkeys(equation.outvars, stage + (kind == _Kind.SUM)))
    ordered = ((_Kind(stage % len(_Kind)), alike) for stage, alike in sorted(stages.items()))
    return [(kind, piece) for kind, alike in ordered for piece in _pieces(alike)]


def _pieces(equations: list[Any]) -> list[list[Any]]:
    size = math.ceil(len(equations) / math.ceil(len(equations) / _MOST))
    return [equations[start : start + size] for start in range(0, len(equations), size)]


def _kind(equation: Any) -> _Kind:
    if equation.primitive.name == "jit" and equation.params["name"] == "joinable_sum":
        return _Kind.SUM
    return _Kind.SCALAR if xla.HAS_ONE_KERNEL and _is_scalar(equation) else _Kind.OTHER


def _is_scalar(equation: Any) -> bool:
    name, types = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
    if not (name in _ARITHMETIC or name in _PICKS or name == "jit"):
        return False
    if not all(getattr(t, "dtype", None) in _DTYPES for t in types):
        return False
    if name in _PICKS:
        return types[0].ndim == 1 and types[0].shape[0] in _SHORT and types[-1].size == 1
    if any(t.ndim for t in types):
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
        return _read(_run(equations, dict(zip(given, inputs, strict=True))), wanted)

    return xla.one_kernel(scalars, *_read(values, given))


def _run(equations: Iterable[Any], values: Values) -> Values:
    for equation in equations:
        results = _apply(equation, _read(values, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return values


def _apply(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name == "while":
        return _loop(params, inputs)
    if primitive.name == "cond" and not params.get("branches_platforms"):
        return lax.switch(inputs[0], [_regrouped(b) for b in params["branches"]], *inputs[1:])
    with equation.ctx.manager:
        results = _jax.bind(equation, *inputs)
    return results if primitive.multiple_results else [results]


def _regrouped(closed: Any, *first: Any) -> Callable[..., list[Any]]:
    return lambda *rest: evaluate(closed, *first, *rest)


def _loop(params: dict[str, Any], inputs: Sequence[Any]) -> Sequence[Any]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    going = _regrouped(params["cond_jaxpr"], *inputs[:first])
    once = _regrouped(params["body_jaxpr"], *inputs[first:second])
    return jax.lax.while_loop(lambda c: going(*c)[0], lambda c: once(*c), list(inputs[second:]))
