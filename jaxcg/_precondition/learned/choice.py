"""The learned preconditioner: whichever kind was chosen, as one pytree."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import flow, vectors
from jaxcg._base.status import first_of
from jaxcg._base.vectors import Vector
from jaxcg._curvature import probing
from jaxcg._precondition.base import Fixed, Preconditioned, Step
from jaxcg._precondition.learned import banded, cyclic, multilevel
from jaxcg._precondition.learned.multilevel import Levels, Shapes


class Kind(enum.IntEnum):
    NONE = 0
    DIAGONAL = 1
    MULTILEVEL = 2
    BANDED = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Learned(Fixed):
    """A part is None if there is no room for its kind. Under tracing the kind is not yet known."""

    kind: Any
    weights: Vector  # the diagonal; empty if there is no room even for that
    levels: Levels | None = None
    factor: banded.Factor | None = None

    @classmethod
    def blank(cls, x: Vector, *, grids: Shapes = (), width: int = 0) -> "Learned":
        shape = width and cyclic.factor_shape(vectors.size(x), width)
        return cls(
            kind=jnp.int32(Kind.NONE),
            weights=tuple(leaf + 1 for leaf in probing.real_zeros(x)),
            levels=multilevel.blank(x, grids) if grids else None,
            factor=(jnp.zeros(shape, vectors.scalar_dtype(x)), jnp.bool_(False)) if shape else None,
        )

    @classmethod
    def absent(cls) -> "Learned":
        return cls(kind=np.int32(Kind.NONE), weights=())

    def trimmed(self, kind: Kind) -> "Learned":
        """With only the parts that this kind uses."""
        return self.replace(
            weights=self.weights if kind != Kind.NONE else (),
            levels=self.levels if kind == Kind.MULTILEVEL else None,
            factor=self.factor if kind == Kind.BANDED else None,
        )

    @property
    def width(self) -> int:
        return 0 if self.factor is None else self.factor[0].shape[-3]

    @property
    def grids(self) -> Shapes:
        return () if self.levels is None else multilevel.shapes_of(self.levels)

    def replace(self, **changes: Any) -> "Learned":
        return dataclasses.replace(self, **changes)

    def apply(self, state: Any, x: Vector, v: Vector) -> Vector:
        forms = self._forms(v)
        cases = ((self.kind == kind.value, index) for index, kind in enumerate(forms))
        return flow.switch(first_of(*cases, otherwise=0), list(forms.values()))

    def _forms(self, v: Vector) -> dict[Kind, Callable[[], Vector]]:
        weights, levels, factor = self.weights, self.levels, self.factor
        forms: dict[Kind, Callable[[], Vector]] = {
            Kind.DIAGONAL: lambda: tuple(map(jnp.multiply, self._diagonal(v), v))
        }
        if levels is not None:
            forms[Kind.MULTILEVEL] = lambda: multilevel.apply(weights, levels, v)
        if factor is not None:
            forms[Kind.BANDED] = lambda: banded.apply(weights, factor, v)
        return forms

    def _diagonal(self, like: Vector) -> tuple[Any, ...]:
        """The weights outlive a candidate that lost, or help that was dropped."""
        used = self.kind != Kind.NONE
        return tuple(jnp.where(used, w, 1) for w in self.weights) or (1.0,) * len(like)

    def update(self, state: None, step: Step, **event: jax.Array) -> tuple[None, Preconditioned]:
        """A rule that reads whole vectors gets them in the metric of the diagonal."""
        _, found = super().update(state, step, **event)
        roots = tuple(map(jnp.sqrt, self._diagonal(step.g)))
        g, old_g = (tuple(map(jnp.multiply, v, roots)) for v in (step.g, step.old_g))
        it = found.it._replace(vectors=(g, old_g, tuple(map(jnp.divide, step.d, roots))))
        return None, found._replace(it=it)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Trimmed(Learned):
    """Its parts show its kind, so a pass needs no branch."""

    def apply(self, state: Any, x: Vector, v: Vector) -> Vector:
        return list(self._forms(v).values())[-1]()
