"""The record of a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.vectors import placed_like

MAX_LENGTH = 10_000_000  # derived: half a gigabyte in float64
_ROOM = 2**14  # derived: the least power of two that holds the default limit of steps
_GROWTH = 32  # derived: so that the loop is compiled for three lengths at most


class History(NamedTuple):
    """Entry k describes the point after k steps; entry 0 is the start.

    Entries past `result.nit` are NaN, or 0 for the counts.

    Attributes:
        fun, grad_norm: as in `Result`.
        step: the multiple of the direction that led to the point.
        theta, beta: the coefficients of the direction that leaves it.
        nfev, njev: running totals.
    """

    fun: jax.Array
    grad_norm: jax.Array
    step: jax.Array
    theta: jax.Array
    beta: jax.Array
    nfev: jax.Array
    njev: jax.Array


def check_length(length: int) -> int:
    if length > MAX_LENGTH:
        raise ValueError(
            f"history=True would hold {length:,} entries, one for each step up to maxiter, but "
            f"the limit is {MAX_LENGTH:,}. Lower maxiter, or record with a callback."
        )
    return length


def empty(dtype: Any, value_dtype: Any) -> History:
    own = {"fun": value_dtype, "nfev": jnp.int32, "njev": jnp.int32}
    return History(**{name: jnp.zeros(0, own.get(name, dtype)) for name in History._fields})


def extend(history: History, length: int) -> History:
    def pad(column: jax.Array) -> jax.Array:
        blank = 0 if column.dtype == jnp.int32 else jnp.nan
        return jnp.pad(column, (0, max(length - len(column), 0)), constant_values=blank)

    return jax.tree.map(pad, history)


def room_for(nit: int) -> int:
    """The entries that the host keeps for a run of so many steps, and for its next."""
    room = _ROOM
    while room < nit + 2:
        room *= _GROWTH
    return room


def cut(column: Any, length: int) -> np.ndarray:
    """Its first entries, and blank ones if it has too few."""
    entries = np.full(length, 0 if column.dtype == np.int32 else np.nan, column.dtype)
    entries[: len(column)] = np.asarray(column)[:length]
    return entries


def resized(history: History, length: int) -> History:
    """By way of the host, so that a new length compiles nothing."""
    if length == len(history.fun):
        return history
    return History(*(placed_like(cut(column, length), column) for column in history))


def padded(history: History, nit: Any, *, finite: bool = False) -> History:
    """With blank entries past `nit`. Where they must be `finite`, they repeat the last one."""

    def column(old: jax.Array) -> jax.Array:
        blank = 0 if old.dtype == jnp.int32 else old[nit] if finite else jnp.nan
        return jnp.where(jnp.arange(len(old)) <= nit, old, blank)

    return jax.tree.map(column, history)


def record(history: History, index: jax.Array, **entries: tuple[Any, Any]) -> History:
    """Write each column's `(when, value)` at `index`."""

    def write(name: str, when: Any, value: Any) -> jax.Array:
        column = getattr(history, name)
        entry = jnp.where(when, value, column[index]).astype(column.dtype)
        return jax.lax.dynamic_update_index_in_dim(column, entry, index, 0)

    return history._replace(**{name: write(name, *entry) for name, entry in entries.items()})
