"""Measure a preconditioner, and race it. What can rule a kind out most cheaply comes first."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._curvature import equilibration
from jaxcg._curvature.operator import HessianOperator, Operator
from jaxcg._curvature.probing import Learner
from jaxcg._drive.auto import Room
from jaxcg._drive.control import Control
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._precondition.learned import banded, multilevel, trial_pcg
from jaxcg._precondition.learned.choice import Kind, Learned
from jaxcg._precondition.learned.trial_pcg import Race

L = TypeVar("L", bound=Learner)
Gradient = Callable[[Vector], Vector]


class Found(NamedTuple):
    """Each measurement overwrites `learned`, since there is no room for two."""

    learned: Learned
    kind: Any  # as `learned` has it, but readable on the host
    products: Any
    width: Any
    apart: Any  # the band runs through one component after another
    depth: Any  # of the levels measured
    won: Any
    first_step: Any

    @classmethod
    def at_first(cls, learned: Learned, first_step: Any) -> "Found":
        zero = np.int32(0)
        return cls(
            learned=learned,
            kind=np.int32(Kind.NONE),
            products=zero,
            width=zero,
            apart=np.bool_(False),
            depth=zero,
            won=np.bool_(False),
            first_step=first_step,
        )


def most_products(x: Vector) -> int:
    """For a spike, a scaling with all its levels, and a race."""
    return 1 + equilibration.MOST_PRODUCTS + vectors.size(x).bit_length() + trial_pcg.STEPS


@dataclasses.dataclass(frozen=True)
class Measurer:
    """Runs the learners and the race on the Hessian at one point."""

    hessian: HessianOperator
    multiply: Operator
    room: Room
    needed: Any  # each variable must get its scale

    @classmethod
    def at(
        cls, control: Control, setup: Setup, state: State, room: Room, gradient: Gradient | None
    ) -> "Measurer":
        """With a `gradient` it takes one-sided differences, and evaluates x first."""
        hessian = setup.hessian(state).replace(seed=state.njev)
        # The state's own gradient may be interpolated, or differ by rounding.
        here = gradient and gradient(state.x)

        def multiply(v: Vector) -> Vector:
            if gradient is None:
                return control.call(HessianOperator.product, hessian, v)
            point, step = control.call(HessianOperator.beside, hessian, v)
            return control.call(HessianOperator.difference, hessian, v, here, gradient(point), step)

        needed = control.read(state.pace.taken.needed)
        return cls(hessian=hessian, multiply=multiply, room=room, needed=needed)

    @property
    def opaque(self) -> bool:
        """Whether the objective lacks a trace, which would show the shape of a flattened grid."""
        return self.hessian.objective is None

    def learn(self, control: Control, found: Found, widest: Any) -> Found:
        """A band if there is one no wider than that, and otherwise a scaling."""
        narrow = np.bool_(False)
        if self.room.width or self.opaque:
            spikes, found = self._run(control, banded.Spikes.start, found)
            width, apart = control.read((spikes.width, spikes.apart))
            found = found._replace(width=width, apart=apart)
            narrow = (found.width > 0) & (found.width <= self.room.width) & (found.width <= widest)
            found = control.when(narrow, self._band, found)
        return control.when(~narrow, self._scaling, found)

    def race(self, control: Control, found: Found, rival: Any) -> Found:
        candidate = found.learned.replace(kind=found.kind)

        def once(heat: Race) -> Race:
            opening = control.read(heat.spent) < 0  # then d is zero, and so is its product
            product = control.when(~opening, lambda _, d: self.multiply(d), heat.cg.d)
            return control.call(_advance, self.hessian, heat, candidate, rival, product)

        start = control.call(Race.start, self.hessian)
        heat = control.repeat(lambda heat: control.read(heat.going), once, start)
        won, count = control.read((heat.won, heat.spent))
        return found._replace(won=won, first_step=heat.first_step, products=found.products + count)

    def _band(self, control: Control, found: Found) -> Found:
        capacity = int(found.width) if self.room.grows else self.room.width
        shape = found.width, found.apart
        combs, found = self._run(control, banded.Combs.start, found, *shape, capacity=capacity)
        weights, factor = control.call(banded.factorise, self.hessian, combs)
        learned = found.learned.replace(weights=weights, factor=factor)
        return found._replace(learned=learned, kind=np.int32(Kind.BANDED))

    def _scaling(self, control: Control, found: Found) -> Found:
        found, shapes = self._diagonal(control, found), self.room.grids
        if self.opaque and (shape := banded.grid_behind(self.hessian.x[0].size, int(found.width))):
            shapes = multilevel.choose([shape])
        if not shapes:
            return found
        start, weights = multilevel.Coarsening.start, found.learned.weights
        coarse, found = self._run(control, start, found, weights, shapes=shapes)

        def keep(control: Control, found: Found) -> Found:
            finest = control.call(multilevel.smoothed, found.learned.weights, shapes=shapes)
            return found._replace(
                learned=found.learned.replace(weights=finest, levels=coarse.levels),
                kind=np.int32(Kind.MULTILEVEL),
                depth=control.read(coarse.level) - 1,
            )

        return control.when(control.read(coarse.gained), keep, found)

    def _diagonal(self, control: Control, found: Found) -> Found:
        scales, found = self._run(
            control, equilibration.Equilibration.start, found, found.learned.weights, self.needed
        )
        kind = control.read(scales.uneven) * np.int32(Kind.DIAGONAL)
        return found._replace(learned=found.learned.replace(weights=scales.weights), kind=kind)

    def _run(
        self, control: Control, start: Callable[..., L], found: Found, *args: Any, **static: Any
    ) -> tuple[L, Found]:
        def once(carry: tuple[L, Any]) -> tuple[L, Any]:
            learner, products = carry
            probe = control.call(_ask, self.hessian, learner)
            told = control.call(
                _tell, self.hessian, learner, probe, self.multiply(probe), donate=True
            )
            return told, products + 1

        first = control.call(start, self.hessian, *args, **static), found.products
        learner, products = control.repeat(lambda carry: control.read(carry[0].going), once, first)
        return learner, found._replace(products=products)


def _ask(hessian: HessianOperator, learner: Learner) -> Vector:
    return learner.probe(hessian)


def _tell(hessian: HessianOperator, learner: L, probe: Vector, product: Vector) -> L:
    return learner.absorb(hessian, probe, product)


def _advance(hessian: HessianOperator, heat: Race, *inputs: Any) -> Race:
    return heat.advance(hessian, *inputs)
