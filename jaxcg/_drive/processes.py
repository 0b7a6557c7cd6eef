"""Runs that span several processes."""

from typing import Any

import jax

from jaxcg import _jax


def spans_processes(tree: Any) -> bool:
    if not jax.distributed.is_initialized():
        return False
    leaves = jax.tree.leaves(tree)
    return any(isinstance(leaf, jax.Array) and not leaf.is_fully_addressable for leaf in leaves)


def agree(number: int, shared: bool) -> int:
    """The largest of the processes' numbers. All must act alike, though their clocks differ."""
    return _jax.largest_over_processes(number) if shared else number
