"""Every work-around for XLA, each with its reason. tests/test_xla.py names their guards."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxcg import _jax
from jaxcg._base import flow, fusion

T = TypeVar("T")

# Measured on an H100. Branches slow a lean pass at 3e6 entries, and speed it at 1e7.
_READ_IN_A_WAIT = 2**22
# Measured there too: the nanoseconds of an empty pass, and its lead over one core on meshes.
_LAUNCHES, _LEAD = 5e4, 100
_SHORT = 6  # tuned on the time of a sphere's pass


def after(flag: jax.Array, scalar: jax.Array) -> jax.Array:
    """`flag`, once `scalar`, which is never NaN, has been computed.

    A vector update that waits for a scalar may overwrite what that scalar was reduced from.
    Otherwise XLA first copies the vector.
    """
    return flag & ~jnp.isnan(scalar)


def sharded_zeros(leaf: jax.Array) -> jax.Array:
    """Zeros that depend on `leaf`. An automatic mesh would give each device all of plain ones."""
    return jnp.isnan(leaf).astype(leaf.dtype) * 0


def apart(v: Any) -> Any:
    """`v`, computed once. XLA would repeat a stencil within each term of the next one."""
    return jax.lax.optimization_barrier(v)


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def repays_a_wait(entries: float) -> bool:
    """Whether sparing so many is worth a branch, at which an accelerator waits for the host."""
    return is_cpu() or entries > _READ_IN_A_WAIT


def nanoseconds(work: float) -> float:
    """Those of a pass on this device, if one core of the host would take `work` of them."""
    return work if is_cpu() else _LAUNCHES + work / _LEAD


def on_copied_scalars(body_fun: Callable[[T], T], carry: T) -> T:
    """`body_fun(carry)` in a loop. On an accelerator one kernel first copies all of the scalars.

    A joined kernel may not overwrite its own inputs, so XLA would launch a copy for each of them.
    """
    if is_cpu():
        return body_fun(carry)
    structure: Any
    leaves, structure = jax.tree.flatten(carry)
    places = [i for i, leaf in enumerate(leaves) if fusion.is_joinable(jax.typeof(leaf))]
    copies = dict(zip(places, fusion.together([leaves[i] for i in places]), strict=True))
    given = structure.unflatten(copies.get(i, leaf) for i, leaf in enumerate(leaves))
    # A scalar that has not changed stays where it is.
    return jax.tree.map(lambda a, b, new: a if new is b else new, carry, given, body_fun(given))


def stored(v: Any) -> Any:
    """`apart` on a CPU. An accelerator's kernel can store v and reduce it at once."""
    return apart(v) if is_cpu() else v


def in_own_computation(function: Callable[..., Any], *args: Any) -> Any:
    """As a branch that is always taken. Scheduling takes time as the square of one's kernels."""

    def never(*args: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))

    return jax.lax.cond(apart(jnp.bool_(True)), function, never, *args)


def unfused(v: Any) -> Any:
    """`apart`, which in older releases does not keep an operation out of its reader's kernel."""
    return in_own_computation(apart, v) if _jax.IS_BEFORE_0_11 else apart(v)


def switch(index: jax.Array, branches: Sequence[Callable[[], Any]], *, entries: int) -> Any:
    """Each branch reads so many entries. If that is cheaper than a wait, all of them are run."""
    if repays_a_wait(entries):
        return flow.switch(index, branches)
    return jax.tree.map(lambda *cases: jax.lax.select_n(index, *cases), *(b() for b in branches))


def is_short(leaf: jax.Array) -> bool:
    """Whether to unroll a sum over its last axis. On a CPU that is several times as fast."""
    return leaf.ndim > 1 and leaf.shape[-1] <= _SHORT and not jax.typeof(leaf).sharding.spec[-1]
