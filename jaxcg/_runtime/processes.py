"""Runs that span several processes."""

from typing import Any

import jax
import numpy as np


def spans_processes(tree: Any) -> bool:
    if not jax.distributed.is_initialized():
        return False
    leaves = jax.tree.leaves(tree)
    return any(isinstance(leaf, jax.Array) and not leaf.is_fully_addressable for leaf in leaves)


def agree(number: int, shared: bool) -> int:
    """The largest of the processes' numbers. All must act alike, though their clocks differ."""
    if not shared:
        return number
    from jax.experimental import multihost_utils

    with jax.set_mesh(jax.make_mesh((), (), ())):  # the exchange has a mesh of its own
        return int(multihost_utils.process_allgather(np.int32(number)).max())
