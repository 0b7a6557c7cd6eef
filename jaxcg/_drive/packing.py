"""A state's scalars in a few arrays. Each array that a program returns costs microseconds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import modes, xla
from jaxcg._base.kernels import regrouped
from jaxcg._iteration.state import State

# The fields that hold no vector.
SCALARS = (
    *("value", "scale", "next_scale", "line", "search", "estimate", "monitor", "pace"),
    *("phase", "status", "nit", "nfev", "njev"),
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Packed:
    arrays: dict[str, jax.Array]  # by dtype
    others: list[jax.Array]  # such as a nonmonotone search's recent values
    structure: Any = dataclasses.field(metadata={"static": True})
    dtypes: tuple[str, ...] = dataclasses.field(metadata={"static": True})


def pack(state: State) -> State:
    """These two are for use within a program, and leave a state that is so already."""
    return state if state.packed else _with(state, _joined(_scalars(state)))


def unpack(state: State) -> State:
    return state.replace(packed=None, **_split(state.packed)) if state.packed else state


def staged(
    setup: Any, vectors: State, scalars: Any, *, stage: Callable[[Any, State], State]
) -> State:
    """Run a stage on a state that `apart` has split, so that only its vectors are donated."""
    return pack(stage(setup, vectors.replace(**scalars)))


def apart(state: State) -> tuple[State, dict[str, Any]]:
    state = fetched(state)
    return state.replace(**dict.fromkeys(SCALARS)), _scalars(state)


def packed(state: State) -> State:
    """These two are for the host. The vectors go through no program, which would copy them."""
    return state if state.packed else _with(state, _join(_scalars(state)))


@modes.shielded
def unpacked(state: State) -> State:
    if not state.packed:
        return state
    with jax.ensure_compile_time_eval():  # a result may first be read under a trace
        return state.replace(packed=None, **_separate(state.packed))


def fetched(state: State) -> State:
    """`unpacked` into NumPy, which compiles nothing. A program reads only what it needs."""
    if not state.packed:
        return state
    scalars = dataclasses.replace(state.packed, arrays=jax.device_get(state.packed.arrays))
    return state.replace(packed=None, **_split(scalars, list))


def _scalars(state: State) -> dict[str, Any]:
    return {name: getattr(state, name) for name in SCALARS}


def _with(state: State, scalars: Packed) -> State:
    return state.replace(packed=scalars, **dict.fromkeys(SCALARS))


def _joined(scalars: dict[str, Any]) -> Packed:
    leaves, structure = jax.tree.flatten(scalars)
    dtypes = tuple("" if leaf.ndim else leaf.dtype.name for leaf in leaves)
    groups = {d: [v for v, own in zip(leaves, dtypes, strict=True) if own == d] for d in dtypes}
    others = groups.pop("", [])
    arrays = {dtype: jnp.stack(group) for dtype, group in groups.items()}
    return Packed(arrays=arrays, others=others, structure=structure, dtypes=dtypes)


def _split(scalars: Packed, cut: Callable[[Any], Any] = xla.entries) -> dict[str, Any]:
    entries = {dtype: iter(cut(array)) for dtype, array in scalars.arrays.items()}
    entries[""] = iter(scalars.others)
    return jax.tree.unflatten(scalars.structure, [next(entries[dtype]) for dtype in scalars.dtypes])


_join, _separate = (jax.jit(functools.partial(regrouped, f)) for f in (_joined, _split))
