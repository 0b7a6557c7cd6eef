"""Branches that the lanes of a `vmap` take together."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxcg import _jax
from jaxcg._base import flow, vectors

T = TypeVar("T")


def switch(index: jax.Array, branches: Sequence[Callable[[T], T]], value: T) -> T:
    """`branches[index](value)`, or `value` if the index is past the last branch.

    Under `vmap` only the first branch that any lane asks for runs, and the other lanes keep their
    value. With one index for all lanes it stays a branch, which copies none of the user's data.
    """

    def taken(place: int, value: T) -> T:
        return vectors.select(index == place, branches[place](value), value)

    sides: list[Any] = [functools.partial(taken, place) for place in range(len(branches))]
    return flow.switch(least(index), [*sides, lambda value: value], value)


@_jax.custom_vmap
def least(number: jax.Array) -> jax.Array:
    """The least of an integer over the lanes of every `vmap`."""
    return number


@least.def_vmap
def _least(lanes: int, batched: Any, numbers: jax.Array) -> tuple[jax.Array, bool]:
    return least(numbers.min(initial=jnp.iinfo(numbers.dtype).max)), False
