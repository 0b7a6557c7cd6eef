"""Every work-around for XLA, each with its reason. tests/test_xla.py names their guards."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _jax
from jaxcg._base import flow

# Later releases compile each part of such a kernel by itself as well, which undoes the gain.
HAS_ONE_KERNEL = _jax.IS_BEFORE_0_11

_READ_IN_A_WAIT = 2**22  # derived: about what a terabyte a second delivers in 20 microseconds
_SHORT = 6  # tuned
_ROWS = range(256, 31, -1)  # tuned: longer rows round worse, and shorter ones leave more to store


def after(flag: jax.Array, scalar: jax.Array) -> jax.Array:
    """`flag`, once `scalar`, which is never NaN, has been computed.

    A vector update that waits for a scalar may overwrite what that scalar was reduced from.
    Otherwise XLA first copies the vector.
    """
    return flag & ~jnp.isnan(scalar)


def unshared(v: Iterable[jax.Array]) -> tuple[jax.Array, ...]:
    """`-v`, for a reduction that is blind to sign. XLA stores a vector that two reductions read."""
    return tuple(-leaf for leaf in v)


def unshared_difference(a: Iterable[jax.Array], b: Iterable[jax.Array]) -> tuple[jax.Array, ...]:
    """`unshared(a - b)`, in a form that leaves `a - b` itself to the other reduction."""
    return tuple(v - u for u, v in zip(a, b, strict=True))


def sharded_zeros(leaf: jax.Array) -> jax.Array:
    """Zeros that depend on `leaf`. An automatic mesh would give each device all of plain ones."""
    return jnp.isnan(leaf).astype(leaf.dtype) * 0


def apart(v: Any) -> Any:
    """`v`, computed once. XLA would repeat a stencil within each term of the next one."""
    return jax.lax.optimization_barrier(v)


def not_inlined(function: Callable[..., Any], *args: Any) -> Any:
    """A call of its own. Scheduling takes time as the square of the kernels in one computation."""
    with _jax.set_xla_metadata(inlineable="false"):
        return jax.jit(function)(*args)


def unfused(v: Any) -> Any:
    """`apart`, which in older releases does not keep an operation out of its reader's kernel."""
    return not_inlined(apart, v) if _jax.IS_BEFORE_0_11 else apart(v)


@jax.jit
def joinable_sum(leaf: jax.Array) -> jax.Array:
    """The sum of all entries, under a name by which `regroup` knows it."""
    return jax.lax.reduce_sum(leaf, range(leaf.ndim))


def sums(leaves: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """Of arrays of one type, in one pass over what they are computed from, and with none stored."""
    size, zero = leaves[0].size, jnp.zeros((), leaves[0].dtype)

    def along_rows(parts: Iterable[jax.Array]) -> Sequence[jax.Array]:
        rows = list(parts)
        return jax.lax.reduce(rows, [zero] * len(rows), _add_each, (rows[0].ndim - 1,))

    if size <= max(_ROWS):
        return along_rows(leaf.ravel() for leaf in leaves)
    row = min(_ROWS, key=lambda row: size % row > 0)
    whole = size - size % row
    totals = sums(along_rows(leaf.ravel()[:whole].reshape(-1, row) for leaf in leaves))
    if whole < size:
        return _add_each(totals, along_rows(leaf.ravel()[whole:] for leaf in leaves))
    return totals


def _add_each(a: Sequence[jax.Array], b: Sequence[jax.Array]) -> list[jax.Array]:
    return list(map(jax.lax.add, a, b))


def one_kernel(function: Callable[..., Any], *scalars: Any) -> Any:
    """With the mark that the CPU backend gives its own small loops. Needs `HAS_ONE_KERNEL`.

    XLA aborts the process if such a kernel has an input that it does not read. So the inputs are
    also outputs, and a barrier on each side hides that they may be constant, equal or unwanted.
    """

    def scalars_together(*inputs: Any) -> Any:
        return function(*inputs), apart(inputs)

    scalars = apart(scalars)
    with _jax.set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        outputs = jax.jit(scalars_together)(*scalars)
    return apart(outputs)[0]


def entries(vector: jax.Array) -> list[jax.Array]:
    """Of a short vector, without compiling a kernel for each."""
    if HAS_ONE_KERNEL:
        return [jax.lax.index_in_dim(vector, i, keepdims=False) for i in range(len(vector))]
    places = apart(list(np.arange(len(vector), dtype=np.uint32)))  # so that the kernels are alike
    return apart([jax.lax.dynamic_index_in_dim(vector, i, keepdims=False) for i in places])


def switch(index: jax.Array, branches: Sequence[Callable[[], Any]], *, entries: int) -> Any:
    """Each branch reads so many entries. An accelerator must wait for the host to choose one."""
    if jax.default_backend() == "cpu" or entries > _READ_IN_A_WAIT:
        return flow.switch(index, branches)
    return jax.tree.map(lambda *cases: jax.lax.select_n(index, *cases), *(b() for b in branches))


def count(mask: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """In place of `any`: a sum of floats shares the inner products' all-reduce."""
    return joinable_sum(mask.astype(dtype))


def fused_max(leaf: jax.Array) -> jax.Array:
    """Of numbers that are not negative. XLA stores the input of a reduction with one result."""
    zero = jnp.zeros((), leaf.dtype)
    if jax.typeof(leaf).sharding.mesh.size > 1:  # one with two would gather
        return jnp.max(leaf, initial=zero)
    return jnp.maximum(*jax.lax.reduce((leaf, leaf), (zero, zero), _both_larger, range(leaf.ndim)))


def _both_larger(a: tuple[jax.Array, ...], b: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    return tuple(map(jax.lax.max, a, b))


def excess(leaf: jax.Array, bound: jax.Array) -> jax.Array:
    """Zero if `max(abs(leaf)) <= bound`. On a CPU this sum is several times as fast as that max."""
    return jnp.sum(jnp.maximum(abs(leaf) - bound, 0))


def is_short(leaf: jax.Array) -> bool:
    """Whether to unroll a sum over its last axis. On a CPU that is several times as fast."""
    return leaf.ndim > 1 and leaf.shape[-1] <= _SHORT and not jax.typeof(leaf).sharding.spec[-1]
