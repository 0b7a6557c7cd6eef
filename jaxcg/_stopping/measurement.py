"""The record that the stages of a check hand on, and the point at which they work.

A variable times the root of its curvature has the same units for every variable: those of the root
of f. `roots` turn such balanced vectors into the user's, and the Hessian is near one in them.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors, xla
from jaxcg._base.status import Status, first_of, is_among
from jaxcg._base.vectors import Vector
from jaxcg._curvature import differences
from jaxcg._curvature.operator import FLAT_UNITS, PRICE, HessianOperator
from jaxcg._iteration.progress import FAR, Probe, Termination
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._iteration.tolerances import FEW
from jaxcg._stopping.verdict import Evidence


class Stage(enum.IntEnum):
    """What a check does next."""

    PROBE = enum.auto()  # linear CG from a random point, for the least curvature
    NEWTON = enum.auto()  # linear CG for Newton's step
    DENSE = enum.auto()  # both, from the whole Hessian
    ASSESS = enum.auto()  # compare Newton's step with the tolerances

    # Trials of f:
    ORIGIN = enum.auto()  # at zero, to which x seems to be shrinking
    OUTWARD = enum.auto()  # at ever larger multiples of x, with which f seems to vanish
    SIDES = enum.auto()  # on both sides, along a direction that is flat or curves down
    BEYOND = enum.auto()  # ever further beyond Newton's step
    NOISE = enum.auto()  # close together, for the noise in f

    DONE = enum.auto()


SOLVES = Stage.PROBE, Stage.NEWTON
TRIALS = Stage.ORIGIN, Stage.OUTWARD, Stage.SIDES, Stage.BEYOND, Stage.NOISE


class Sizes(NamedTuple):
    """Of the point. All but the first are in balanced units."""

    plain: jax.Array  # the largest variable
    largest: jax.Array
    x_x: jax.Array
    force: jax.Array  # the largest entry of the gradient
    g_g: jax.Array
    rounding: jax.Array  # the rise in f from moving each variable by its rounding unit


class Restart(NamedTuple):
    """What a linear solve keeps when it starts again from its present iterate."""

    count: Any  # 0 for a new solve
    inverse_curvature: Any
    limit: Any  # the count of products at which to give up
    cleans: Any  # the iterate curves down, and is only to lose its stiff parts


class Measurement(NamedTuple):
    stage: Any
    roots: Vector  # zero for a variable whose curvature is not finite
    uneven: Any  # they differ by more than noise
    finite: Any  # the Hessian is
    sizes: Sizes
    # One vector serves the stages in turn: as the iterate of a solve that restarts, the direction
    # for `SIDES`, and at last the step to take.
    vector: Vector
    restart: Restart
    stopped: Vector  # where a bound or an L1 penalty ends the step; empty if there are none
    curvature: Any  # along the direction for `SIDES`, if that is clearly negative, and else 0
    impurity: Any  # the share of that direction which may not be flat
    length: Any  # the multiple of the step to try first
    gradient: Any  # its norm at a lower point that a trial has found
    measured: Any  # the whole Hessian
    alone: Any  # that has shown the direction to be the only flat one
    step: Vector  # Newton's, from that; empty for a run that never measures it
    flat_part: Vector  # of that step, which only trials of f can justify
    factor: Any  # of the inverse of its absolute value, for a run that can take that up
    products: Any
    trials: Any
    probe: Probe
    termination: Termination
    evidence: Evidence

    def is_in(self, *stages: Stage) -> Any:
        return is_among(self.stage, *stages)

    def with_evidence(self, **found: Any) -> "Measurement":
        typed = {k: jnp.asarray(v, getattr(self.evidence, k).dtype) for k, v in found.items()}
        return self._replace(evidence=self.evidence._replace(**typed))


@dataclasses.dataclass(frozen=True)
class Point:
    """Where a stop is proposed. Gradients and changes of f are in the state's scaled units."""

    setup: Setup
    state: State
    roots: Vector

    @classmethod
    def of(cls, setup: Setup, state: State, roots: Vector) -> "Point":
        return cls(setup.at(state), state, roots)

    @property
    def x(self) -> Vector:
        return vectors.widen(self.state.x)

    @property
    def g(self) -> Vector:
        return self.setup.domain.reduced_gradient(self.state.x, self.state.g)

    @property
    def value(self) -> jax.Array:
        return self.scaled(abs(self.state.value))

    @property
    def residuals(self) -> jax.Array:
        """Their size in balanced units, were f a sum of squares. A slope carries their rounding."""
        return jnp.sqrt(self.value)

    @property
    def movable(self) -> Vector:
        """`roots`, with zeros for the variables that are held.

        A slope that would not move a variable by its rounding does not hold it on a bound.
        """

        def leaf(g: jax.Array, x: jax.Array, root: jax.Array) -> jax.Array:
            rounding = FLAT_UNITS * self.setup.method.eps * abs(x)
            return jnp.where(abs(g) * root * root <= rounding, 0, g)

        slopes = tuple(map(leaf, self.state.g, self.x, self.roots))
        return self.setup.domain.flat.tangent(self.state.x, slopes, self.roots)

    @property
    def hessian(self) -> HessianOperator:
        hessian = self.setup.hessian(self.state)
        if hessian.is_exact:
            return hessian
        # A search that fails above the rounding floor shows noise, which a short step magnifies.
        failed = self.state.progress.termination.ending == Status.LINE_SEARCH_FAILED
        share = jnp.where(failed, FAR, differences.usual_share(self.state.x))
        return hessian.replace(share=share.astype(self.state.scale.dtype))

    def after(self, scalar: Any) -> "Point":
        """For work that must wait for `scalar`. XLA would do parts of it early, and store them."""
        x, g, roots, _ = xla.apart((self.state.x, self.state.g, self.roots, scalar))
        return Point(self.setup, self.state.replace(x=x, g=g), roots)

    def scaled(self, value: jax.Array) -> jax.Array:
        return (value * self.state.scale).astype(self.state.scale.dtype)

    def balanced(self, v: Vector) -> Vector:
        """A displacement in balanced units."""
        return tuple(jnp.where(r > 0, a / r, 0) for a, r in zip(v, self.roots, strict=True))

    def forces(self) -> Vector:
        """The gradient in balanced units."""
        return masked(self.roots, self.g)

    def sizes(self) -> Sizes:
        x, forces = self.balanced(self.x), self.forces()
        plain, balanced, force = vectors.maxima(self.x, x, forces)
        moves = tuple(unit * leaf for unit, leaf in zip(self.units(), x, strict=True))
        x_x, g_g, rounding = vectors.dots((x, x), (forces, forces), (moves, moves))
        return Sizes(
            plain=plain, largest=balanced, x_x=x_x, force=force, g_g=g_g, rounding=rounding
        )

    def units(self) -> list[float]:
        """A leaf is judged by its own rounding, or by that of f if that is coarser."""
        value = jax.ShapeDtypeStruct((), self.setup.objective.value_dtype)
        return [vectors.epsilon((leaf, value)) for leaf in self.state.x]

    def evaluations_left(self, products: Any = 0, trials: Any = 0) -> jax.Array:
        limits, state = self.setup.limits, self.state
        left = jnp.minimum(limits.njev - state.njev, limits.nfev - state.nfev)
        return left - PRICE * products - trials


def first_stage(setup: Setup, state: State, probe: Probe) -> jax.Array:
    """The probe is left out while the last one stands, and while x still has far to go."""
    if not is_solved_by_cg(setup, vectors.size(state.x)):
        return jnp.int32(Stage.DENSE)
    old = state.progress.termination
    far = (probe.distance > FAR) & (probe.inverse_curvature > 0) & (old.fruitless == 0)
    return first_of(
        # A small run that is slow has come for the whole Hessian.
        (
            setup.method.inverts_hessian & ~is_proposed(state) & (state.nit >= old.due_at),
            Stage.DENSE,
        ),
        (probe.trusted | far, Stage.NEWTON),
        otherwise=Stage.PROBE,
    )


def is_proposed(state: State) -> jax.Array:
    """Whether the run has proposed a stop, by its gradient or by a stall. Else it is only slow."""
    termination = state.progress.termination
    return termination.passed | (termination.ending != Status.RUNNING)


def is_solved_by_cg(setup: Setup, size: int) -> bool:
    method = setup.method
    return (method.confirms or not method.inverts_hessian) and not (method.dense and size <= FEW)


def masked(factors: Vector, v: Vector) -> Vector:
    """Their product, in which a factor of zero wins even over an entry that is not finite."""
    return tuple(jnp.where(f > 0, f * a, 0) for f, a in zip(factors, v, strict=True))


def squared(v: Vector) -> jax.Array:
    return vectors.dot(v, v)
