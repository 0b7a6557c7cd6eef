"""The seam behind which each kind of learned preconditioner stands."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxcg._base.control import Control
from jaxcg._base.vectors import Vector
from jaxcg._curvature.operator import HessianOperator, Operator
from jaxcg._curvature.probing import Learner

L = TypeVar("L", bound=Learner)
Parts = dict[str, Any]  # each candidate's arrays under its `part`, or None where there is no room


class Offer(NamedTuple):
    """What a candidate may plan with."""

    shapes: list[tuple[int, ...]]  # of the leaves, as the objective uses them; () for a bundle
    size: float  # the budget, in bytes
    spare: float  # the part of it that quasi-Newton memory has left
    width: int  # of the widest band
    frugal: bool  # whatever is planned is compiled, used or not
    objective: Any = None  # only in a bare call, where shapes may depend on the data


class Found(NamedTuple):
    """The best preconditioner so far. Each overwrites `parts`, since there is no room for two."""

    parts: Parts
    kind: Any = np.int32(0)  # 0 for none
    exact: Any = np.False_  # it is the Hessian's own inverse, so no later candidate is tried
    promise: Any = np.int32(1)  # the factor by which its first few steps understate its gain
    bandwidth: Any = np.int32(0)  # of the Hessian; 0 if it has not been measured
    products: Any = np.int32(0)
    passes: Any = np.int32(0)  # that would take as long as its work on the host did
    postponed: Any = np.False_  # a better candidate awaits a longer run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Measurer:
    """Runs learners on the Hessian at one point, one product at a time."""

    control: Control
    hessian: HessianOperator
    multiply: Operator
    grows: bool  # a part is allocated now, to any size within its plan
    affordable: Any  # products that a candidate may ask for beyond its usual few
    ahead: Any  # the gradients that the run is expected to need yet
    kept: dict[str, Any]  # what each candidate holds on the host, until the call ends
    exhaustive: Any  # a stop was refused for bad scaling, so each variable must get its scale

    def run(
        self, found: Found, start: Callable[..., L], *args: Any, **static: Any
    ) -> tuple[L, Found]:
        """The learner `start(hessian, *args)` once it has ended, with its products counted."""
        call, hessian = self.control.call, self.hessian

        def body_fun(carry: tuple[L, Any]) -> tuple[L, Any]:
            learner, products = carry
            probe = call(_probe, hessian, learner)
            return call(
                _absorb, hessian, learner, probe, self.multiply(probe), donate=True
            ), products + 1

        first = call(start, hessian, *args, **static), found.products
        learner, products = self.control.repeat(lambda carry: carry[0].going, body_fun, first)
        return learner, found._replace(products=products)


class Candidate(Protocol):
    """A kind of preconditioner. All share the diagonal's part, "weights", and may overwrite it."""

    name: str  # as `result.method` gives it
    kind: int  # as a state holds it; optax's are saved, so a number is never reused
    part: str
    on_host: bool = False  # it is applied by a callback, so no traced or saved optax state has it

    def plan(self, x: Vector, offer: Offer) -> Hashable:
        """The static sizes of its part, or None if it cannot apply."""

    def plan_of(self, x: Vector, part: Any) -> Hashable:
        """The plan that a part was made by."""

    def blank(self, x: Vector, plan: Any) -> Any:
        """A part of that plan, as room for one that is yet to be learned."""

    def extra_vectors(self, plan: Any) -> int:
        """What it holds at its peak, beyond the few vectors that any scaling takes."""
        return 0

    def learn(self, measurer: Measurer, found: Found, plan: Any) -> Found:
        """Measure the Hessian, and replace what has been `found` if this kind promises more."""

    def restore(self, measurer: Measurer, parts: Parts) -> Parts:
        """Build again what it `kept`, for a run that is continued."""
        return parts

    def apply(self, parts: Parts, v: Vector) -> Vector: ...


def _probe(hessian: HessianOperator, learner: Learner) -> Vector:
    return learner.probe(hessian)


def _absorb(hessian: HessianOperator, learner: L, probe: Vector, product: Vector) -> L:
    return learner.absorb(hessian, probe, product)
