"""The candidates, and the preconditioner that applies whichever of them a run has adopted."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp

from jaxcg._base import flow, vectors
from jaxcg._base.status import first_of
from jaxcg._base.vectors import Vector
from jaxcg._precondition.base import Fixed, Preconditioned, Step
from jaxcg._precondition.learned.banded import Banded
from jaxcg._precondition.learned.base import Candidate, Parts
from jaxcg._precondition.learned.diagonal import Diagonal
from jaxcg._precondition.learned.multilevel import Multilevel
from jaxcg._precondition.learned.sparse.candidate import Sparse

DIAGONAL = Diagonal()
# They are tried in this order, so one that can be ruled out cheaply comes first.
CANDIDATES: tuple[Candidate, ...] = (Banded(), Sparse(), DIAGONAL, Multilevel())
BY_KIND = {candidate.kind: candidate for candidate in CANDIDATES}
NO_PARTS: Parts = dict.fromkeys(candidate.part for candidate in CANDIDATES)


def traceable(parts: Parts) -> Parts:
    """Less those that need the host."""
    return {c.part: parts[c.part] for c in CANDIDATES if not c.on_host}


def used_by(kind: int, parts: Parts | None) -> Parts | None:
    """Only the parts that this kind needs."""
    if not (kind and parts):
        return None
    return NO_PARTS | {name: parts[name] for name in (DIAGONAL.part, BY_KIND[kind].part)}


@dataclasses.dataclass(frozen=True)
class Learned(Fixed):
    """With a kind of 0 it is the identity. On the host the kind is an int, and needs no branch."""

    kind: Any
    parts: Parts

    def apply(self, state: Any, x: Vector, v: Vector) -> Vector:
        if isinstance(self.kind, int):
            return BY_KIND[self.kind].apply(self.parts, v) if self.kind else v
        held = [c for c in CANDIDATES if self.parts[c.part] is not None]
        cases = ((self.kind == c.kind, index) for index, c in enumerate(held))
        branches: list[Any] = [functools.partial(c.apply, self.parts, v) for c in held]
        return flow.switch(first_of(*cases, otherwise=len(held)), [*branches, lambda: v])

    def update(self, state: Any, step: Step, **event: Any) -> tuple[Any, Preconditioned]:
        """A rule that reads whole vectors gets them in the metric of the diagonal."""
        _, found = super().update(state, step, **event)
        # The weights outlive a candidate that has lost, or that was dropped.
        weights = (jnp.where(self.kind != 0, w, 1) for w in self.parts[DIAGONAL.part])
        roots = tuple(map(jnp.sqrt, weights))
        g, old_g = (vectors.times(roots, v) for v in (step.g, step.old_g))
        it = found.it._replace(vectors=(g, old_g, tuple(map(jnp.divide, step.d, roots))))
        return state, found._replace(it=it)
