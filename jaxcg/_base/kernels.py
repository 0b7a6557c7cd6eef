"""Have a function regrouped into fewer kernels, if it is compiled for one CPU and not batched.

Neither is known while it is traced, so a primitive holds it until it is lowered.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcg import _jax
from jaxcg._base import modes, regroup, vectors
from jaxcg._base.checks import is_traced

T = TypeVar("T")

_held = _jax.Primitive("jaxcg_regrouped")
_held.multiple_results = True


def regrouped(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`. Where it is batched, differentiated or sharded, it stays as traced."""
    leaves = jax.tree.leaves(args)
    if vectors.is_in_mesh() or vectors.is_sharded(tuple(leaves)):
        return function(*args)
    closed, output = jax.make_jaxpr(function, return_shape=True)(*args)
    # Effects must keep their order, and a rule may have closed over a tracer. JAX expands a "high"
    # primitive, such as searchsorted's, before it lowers, and cannot reach one that is held.
    stays = closed.effects or is_traced(closed.consts) or closed.jaxpr.is_high
    run = _as_traced if stays else _held.bind
    return jax.tree.unflatten(jax.tree.structure(output), run(*leaves, jaxpr=closed))


def _as_traced(*inputs: Any, jaxpr: Any) -> Any:
    return _jax.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *inputs)


@modes.shielded
def _for_a_cpu(context: Any, *inputs: Any, jaxpr: Any) -> Any:
    """The types do not show a jit's `in_shardings`, under which a joint sum would gather."""
    alone = getattr(context.module_context.axis_context, "num_devices", 1) == 1
    function = functools.partial(regroup.evaluate, jaxpr) if alone else _bound(jaxpr)
    return _jax.mlir.lower_fun(function)(context, *inputs)


def _bound(jaxpr: Any) -> Callable[..., Any]:
    return functools.partial(_as_traced, jaxpr=jaxpr)


@modes.shielded
def _differentiated(inputs: Any, tangents: Any, *, jaxpr: Any) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, _jax.ad.Zero)}

    def of_moving(values: dict[int, Any]) -> Any:
        return _as_traced(*(values.get(i, v) for i, v in enumerate(inputs)), jaxpr=jaxpr)

    return jax.jvp(of_moving, ({i: inputs[i] for i in moving},), (moving,))


@modes.shielded
def _batched(inputs: Any, axes: Any, *, jaxpr: Any) -> tuple[Any, list[int | None]]:
    """A result that no lane's input reaches, such as a new state's matrices, stays shared."""
    own = {id(v) for v, axis in zip(jaxpr.jaxpr.invars, axes, strict=True) if axis is not None}
    for equation in jaxpr.eqns:
        if not own.isdisjoint(map(id, equation.invars)):
            own.update(map(id, equation.outvars))
    out_axes = [0 if id(v) in own else None for v in jaxpr.jaxpr.outvars]
    return jax.vmap(_bound(jaxpr), tuple(axes), out_axes)(*inputs), out_axes


_held.def_impl(_as_traced)
_held.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
_jax.ad.primitive_jvps[_held] = _differentiated
_jax.batching.primitive_batchers[_held] = _batched
_jax.mlir.register_lowering(_held, _jax.mlir.lower_fun(_as_traced))
_jax.mlir.register_lowering(_held, _for_a_cpu, platform="cpu")
