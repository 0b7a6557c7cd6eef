"""Have a function regrouped into fewer kernels, if it is compiled for one CPU and not batched.

Neither is known while it is traced, so a primitive holds it until it is lowered.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcg._base import modes, regroup, vectors
from jaxcg._base.checks import is_traced

T = TypeVar("T")

_held = Primitive("jaxcg_regrouped")
_held.multiple_results = True


def regrouped(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which is not differentiated."""
    leaves = jax.tree.leaves(args)
    if vectors.is_in_mesh() or vectors.is_sharded(tuple(leaves)):
        return function(*args)
    closed, output = jax.make_jaxpr(function, return_shape=True)(*args)
    # Effects must keep their order, and a rule may have closed over a tracer.
    run = _as_traced if closed.effects or is_traced(closed.consts) else _held.bind
    return jax.tree.unflatten(jax.tree.structure(output), run(*leaves, jaxpr=closed))


def _as_traced(*inputs: Any, jaxpr: Any) -> Any:
    return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *inputs)


@modes.shielded
def _for_a_cpu(*inputs: Any, jaxpr: Any) -> Any:
    return regroup.evaluate(jaxpr, *inputs)


@modes.shielded
def _batched(inputs: Any, axes: Any, *, jaxpr: Any) -> tuple[Any, list[int]]:
    results = jax.vmap(functools.partial(_as_traced, jaxpr=jaxpr), tuple(axes))(*inputs)
    return results, [0] * len(results)


_held.def_impl(_as_traced)
_held.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
batching.primitive_batchers[_held] = _batched
mlir.register_lowering(_held, mlir.lower_fun(_as_traced))
mlir.register_lowering(_held, mlir.lower_fun(_for_a_cpu), platform="cpu")
