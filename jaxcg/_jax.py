"""Every test of JAX's version, and every name that JAX does not promise to keep.

A new release of JAX should need changes here alone, or in the files that read jaxprs:
fingerprint.py, inspection.py and modulus.py of `_problem`, fusion.py of `_base`, and the sparse
preconditioner's cut.py.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Literal, Primitive
from jax.interpreters import ad, batching, mlir

__all__ = [
    "Literal",
    "Primitive",
    "ShapedArray",
    "SymbolicZero",
    "Tracer",
    "ad",
    "batching",
    "buffer_callback",
    "custom_vmap",
    "eval_context",
    "eval_jaxpr",
    "mlir",
]

IS_BEFORE_0_11 = jax.__version_info__ < (0, 11)
JOINS_SMALL_LOOPS = not IS_BEFORE_0_11
Jitted = type(jax.jit(abs))

# A jitted function would tell as much, but it must be compiled.
_in_trace = Primitive("jaxcg_in_trace")
_in_trace.def_impl(lambda: None)
_in_trace.def_abstract_eval(lambda: ShapedArray((), bool))
mlir.register_lowering(_in_trace, mlir.lower_fun(lambda: False, multiple_results=False))


def is_staging() -> bool:
    """Whether operations are being recorded in a jaxpr, as within `jit` or a loop's body."""
    return _in_trace.bind() is not None


def is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def is_from_numpy(constant: Any) -> bool:
    """Older releases wrap such a constant of a jaxpr in a type that is no array."""
    return isinstance(constant, np.ndarray) or type(constant).__name__ == "TypedNdArray"


def bind(equation: Any, *inputs: Any) -> Any:
    """Apply an equation of a jaxpr to other inputs."""
    bound = equation.primitive.get_bind_params(equation.params)
    functions, params = bound if isinstance(bound, tuple) else ((), bound)
    return equation.primitive.bind(*functions, *inputs, **params)


def device_count(lowering_context: Any) -> int:
    """The devices for which a primitive is being lowered."""
    return getattr(lowering_context.module_context.axis_context, "num_devices", 1)


def varying_axes(leaf: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which an array, or an array of this type, varies."""
    kind: Any = leaf if isinstance(leaf, ShapedArray) else jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def cast_varying(leaf: Any, axes: Sequence[Any]) -> Any:
    """The same array, typed as varying over these axes of a `shard_map` too."""
    if hasattr(lax, "pcast"):
        return lax.pcast(leaf, axes, to="varying") if axes else leaf
    return lax.pvary(leaf, axes)  # type: ignore[attr-defined]


def lanes_of(leaf: Any) -> int:
    """The product of the sizes of the `vmap`s that are tracing it, with no `jit` between."""
    if not (isinstance(leaf, Tracer) and hasattr(leaf, "batch_dim")):
        return 1
    inner: Any = leaf
    own = 1 if inner.batch_dim is None else inner.val.shape[inner.batch_dim]
    return own * lanes_of(inner.val)


def largest_over_processes(number: int) -> int:
    from jax.experimental import multihost_utils

    with jax.set_mesh(jax.make_mesh((), (), ())):  # the exchange has a mesh of its own
        return int(multihost_utils.process_allgather(np.int32(number)).max())
