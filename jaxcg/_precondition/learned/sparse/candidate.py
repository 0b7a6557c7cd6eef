"""The sparse Hessian as a candidate. Its inverse stays on the host, for as long as the run lasts.

The state holds only the point of measurement, from which a continued run builds the inverse again.
"""

import dataclasses
import logging
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors, xla
from jaxcg._base.vectors import Vector
from jaxcg._curvature.operator import HessianOperator
from jaxcg._precondition.learned.base import Candidate, Found, Measurer, Offer, Parts
from jaxcg._precondition.learned.grids import Grid
from jaxcg._precondition.learned.sparse import callback
from jaxcg._precondition.learned.sparse.cut import cut_of
from jaxcg._problem.inspection import calls_back, gradient_flops

# These are tuned on the sparse set, in the units of work of inverse.py.
_OPENING, _OPENING_FOR_ENTRY = 2e7, 2500  # to find and order a Hessian, and for each entry of Z
_PASS_FOR_UNKNOWN = 20  # the solver's own


class Measured(NamedTuple):
    x: Vector
    g: Vector
    scale: Any
    ticket: Any


class Sparse(Candidate):
    name, kind, part, on_host = "sparse", 4, "elements", True

    def plan(self, x: Vector, offer: Offer) -> bool | None:
        """A grid is left to the multilevel method, which needs no factor."""
        objective = offer.objective
        grid = any(len(Grid.long_axes(shape)) > 1 for shape in offer.shapes)
        if objective is None or grid or calls_back(objective) or not is_supported(x):
            return None
        cut = cut_of(objective, x)
        return (cut and cut.gathers) or None

    def plan_of(self, x: Vector, part: Measured) -> bool:
        return True

    def blank(self, x: Vector, plan: Any) -> Measured:
        one = jnp.ones((), vectors.scalar_dtype(x))
        return Measured(vectors.zeros_like(x), vectors.zeros_like(x), one, jnp.int32(0))

    def learn(self, measurer: Measurer, found: Found, plan: Any) -> Found:
        hessian = measurer.hessian
        cut = cut_of(hessian.objective, hessian.x)
        if cut is None or measurer.kept.get(self.name, True) is None or not hessian.is_exact:
            return found
        work = gradient_flops(hessian.objective) + _PASS_FOR_UNKNOWN * vectors.size(hessian.x)
        each, opening = xla.nanoseconds(work), _OPENING + _OPENING_FOR_ENTRY * cut.size
        if self.name not in measurer.kept and opening > each * float(measurer.ahead):
            return found._replace(postponed=np.True_)
        return self._measured(measurer, found, each)

    def restore(self, measurer: Measurer, parts: Parts) -> Parts:
        at: Measured = parts[self.part]
        hessian = measurer.hessian.replace(x=at.x, g=at.g, scale=at.scale)
        found = self._measured(dataclasses.replace(measurer, hessian=hessian), Found(parts), np.inf)
        return parts | {self.part: found.parts[self.part]}

    def apply(self, parts: Parts, v: Vector) -> Vector:
        return callback.solve(parts[self.part].ticket, parts["weights"], v)

    def _measured(self, measurer: Measurer, found: Found, each: float) -> Found:
        """`each` is the work of a plain pass. Whatever goes wrong, the run goes on without this."""
        from jaxcg._precondition.learned.sparse import elements, inverse  # They load SciPy.

        control, hessian, kept = measurer.control, measurer.hessian, measurer.kept
        at, free = control.call(_point, hessian)
        if self.name not in kept:
            kept[self.name] = inverse.Inverse(control)
        own = kept[self.name]
        before, most, ahead = (
            own.elements.products,
            float(measurer.affordable),
            float(measurer.ahead),
        )
        try:
            done = own.measure(hessian, elements.flat(free) != 0, most, each * ahead)
        except Exception:
            logging.getLogger("jaxcg").info("The sparse Hessian was declined.", exc_info=True)
            kept[self.name], done = None, False
        found = found._replace(products=found.products + np.int32(own.elements.products - before))
        if not done:
            return found._replace(postponed=np.bool_(kept[self.name] is not None))
        at = at._replace(ticket=callback.ticket_for(own))
        weights = tuple(map(vectors.placed_like, elements.leaves(own.weights, free), free))
        return found._replace(
            parts=found.parts | {"weights": weights, self.part: at},
            kind=np.int32(self.kind),
            exact=np.True_,
            passes=np.int32(min(own.work / (each + own.work_to_apply), 2**20)),
        )


def is_supported(x: Vector) -> bool:
    return not vectors.is_sharded(x) and all(v.dtype in (np.float32, np.float64) for v in x)


def _point(hessian: HessianOperator) -> tuple[Measured, Vector]:
    """A copy, since the run overwrites its own, and ones for the variables that are free."""
    x, g = jax.tree.map(jnp.copy, (hessian.x, hessian.g))
    free = hessian.unheld(tuple(map(jnp.ones_like, g)))
    return Measured(x, g, hessian.scale, jnp.int32(0)), free
