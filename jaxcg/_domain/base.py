"""The seam behind which a restriction on x stands."""

import dataclasses
from typing import Any

import jax

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg.line_search._base import Trial


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Domain:
    """The whole space. A restriction subclasses it, as a pytree of its data.

    `g` is always the full gradient at `x`.
    """

    def settings(self) -> dict[str, str]:
        """What a state must share with the call that continues it."""
        return {}

    def enter(self, x: Vector) -> Vector:
        """Move a start into the domain."""
        return self.project(x)

    def project(self, x: Vector) -> Vector:
        return x

    def has_doubtful_edge(self) -> Any:
        """Whether the edge may, by rounding, lie outside the user's domain. None if it cannot."""
        return None

    def off_edge(self, x: Vector) -> Vector:
        """The nearest point that is inside."""
        return x

    def retract(self, x: Vector, step: jax.Array, d: Vector) -> Vector:
        """The point that a step along d leads to."""
        return self.project(vectors.move(x, step, d))

    def tangent(self, x: Vector, g: Vector, v: Vector) -> Vector:
        """The part of `v` in the space where x is free to move."""
        return v

    def reduced_gradient(self, x: Vector, g: Vector) -> Vector:
        """The gradient that is zero at a solution."""
        return self.tangent(x, g, g)

    def feasible(self, x: Vector, g: Vector, z: Vector) -> Vector:
        """The part of a preconditioned gradient that x can move against."""
        return self.tangent(x, g, z)

    def transport(self, x: Vector, d: Vector, d_d: jax.Array) -> tuple[Vector, jax.Array]:
        """The direction in which the path along d passes through x, and its squared length."""
        return d, d_d

    def linear_change(self, x: Vector, g: Vector, point: Vector, straight: jax.Array) -> jax.Array:
        """The change in f that g predicts at `point`. On a straight path it would be `straight`."""
        return straight

    def along_path(
        self, trial: Trial, *, x: Vector, g: Vector, d: Vector, point: Vector, new_g: Vector
    ) -> Trial:
        """Correct a trial that was measured as if the path to `point` were straight."""
        return trial

    def sensitivity(self, x: Vector, g: Vector, change: "Domain") -> tuple[Vector | None, Vector]:
        """At a solution: the variables that the domain holds, and how `change` moves them."""
        return None, vectors.cast_like(vectors.zeros_like(x), x)
