"""The user's own preconditioner."""

import dataclasses
from typing import Any

import jax

from jaxcg._base.vectors import Vector
from jaxcg._precondition.base import Fixed, Preconditioner
from jaxcg._problem.staging import Staged


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Given(Preconditioner):
    function: Staged

    def settings(self) -> dict[str, str]:
        return {"preconditioner": "given"}

    def apply(self, state: Any, x: Vector, v: Vector) -> Vector:
        return self.function(v, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GivenFixed(Fixed, Given):
    """Its function does not read x."""
