"""The room for what a slow run may adopt: quasi-Newton memory, and each candidate's part.

A state that is traced must hold all of its room from the start. The host gives a state each part
only when it is adopted.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.rate import ConvergenceRate
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Phase, State
from jaxcg._precondition import quasi_newton
from jaxcg._precondition.base import Identity
from jaxcg._precondition.learned import candidates
from jaxcg._precondition.learned.base import Offer, Parts
from jaxcg._precondition.learned.candidates import CANDIDATES, NO_PARTS
from jaxcg._precondition.quasi_newton import Capacity
from jaxcg._problem import bundles
from jaxcg._problem.inspection import gradient_flops, shapes_as_used

# These two are measured, as the square matrices at XLA's peak under vmap with 64 unknowns.
_INVERTING_COPIES = 15  # of a run with dense memory that measures its Hessian
_HESSIAN_COPIES = 7  # of another run that takes the whole Hessian


class Budget(NamedTuple):
    """For what goes beyond a scaling. docs/conditioning.md promises these figures."""

    size: float  # in bytes
    width: int  # of a band


# A program must provide for the widest band whether or not it meets one, and a state that the
# caller holds is copied at each step.
ON_HOST = Budget(size=quasi_newton.MOST_BYTES, width=32)
IN_PROGRAM = ON_HOST._replace(width=8)
_HELD = Budget(size=16e6, width=2)


def held_budget(lanes: int) -> Budget:
    return _HELD._replace(size=min(_HELD.size, ON_HOST.size / lanes))


class MemoryPlan(NamedTuple):
    parts: tuple[Any, ...] = (None,) * len(CANDIDATES)  # each candidate's plan
    memory: Capacity = 0

    @classmethod
    def within(cls, budget: Budget, setup: Setup, x: Vector, *, frugal: bool) -> "MemoryPlan":
        """Memory comes first, if the objective is costly enough beside it.

        Where all of a plan is compiled, used or not, a `frugal` one leaves out what is unlikely.
        """
        method, objective = setup.method, setup.objective
        flops = gradient_flops(objective) if method.adds_memory else 0
        memory = quasi_newton.worthwhile(x, flops, budget.size) if method.adds_memory else 0
        if not method.learns:
            return cls(memory=memory)
        traced = objective is not None and not vectors.is_sharded(x)
        shapes = shapes_as_used(objective, x) if traced else [leaf.shape for leaf in x]
        if frugal:  # Small leaves are no grids, even where they are not bundled.
            small = bundles.small_size(shapes)
            shapes = [shape if math.prod(shape) > small else () for shape in shapes]
        offer = Offer(
            shapes=[() if i in method.bundles else shape for i, shape in enumerate(shapes)],
            size=budget.size,
            spare=max(budget.size - quasi_newton.peak_bytes(x, memory), 0),
            width=budget.width,
            frugal=frugal,
            objective=objective if budget is ON_HOST else None,
        )
        return cls(tuple(candidate.plan(x, offer) for candidate in CANDIDATES), memory)

    @classmethod
    def of(cls, setup: Setup, state: State) -> "MemoryPlan":
        """The room that a state has."""
        parts, pairs = state.learned or NO_PARTS, added_pairs(setup, state)
        plans = (parts[c.part] and c.plan_of(state.x, parts[c.part]) for c in CANDIDATES)
        return cls(tuple(plans), pairs.capacity if pairs else 0)

    def scalings(self) -> "MemoryPlan":
        """Less all that counts against a budget."""
        pairs = zip(CANDIDATES, self.parts, strict=True)
        return MemoryPlan(tuple(None if not p or c.extra_vectors(p) else p for c, p in pairs))

    def blank(self, x: Vector) -> Parts | None:
        pairs = zip(CANDIDATES, self.parts, strict=True)
        return {c.part: p and c.blank(x, p) for c, p in pairs} if any(self.parts) else None

    def lane_bytes(self, setup: Setup, x: Vector) -> int:
        """What one traced solve holds beyond its vectors and scalings."""
        method, size = setup.method, vectors.size(x)
        whole = method.dense and (method.checks or method.takes_newton)
        matrices = _INVERTING_COPIES if method.inverts_hessian else _HESSIAN_COPIES * whole
        extra = sum(c.extra_vectors(p) for c, p in zip(CANDIDATES, self.parts, strict=True) if p)
        return quasi_newton.peak_bytes(x, self.memory) + (matrices * size + extra) * vectors.nbytes(
            x
        )


def added_pairs(setup: Setup, state: State) -> Any:
    """The memory that a run did not start with. It takes the place of the identity's state."""
    return state.preconditioner if isinstance(setup.preconditioner, Identity) else None


def enlarged(setup: Setup, state: State, *, plan: MemoryPlan) -> State:
    """With room for all of the plan. The parts that it has already are kept."""
    if blank := plan.blank(state.x):
        old = state.learned or NO_PARTS
        state = state.replace(learned={name: old[name] or part for name, part in blank.items()})
    if plan.memory and state.preconditioner is None:
        state = state.replace(preconditioner=quasi_newton.empty(state.x, plan.memory))
    return state


def reduced(state: State, like: State) -> State:
    """With only the room that `like` has."""
    parts = like.learned and {name: p and state.learned[name] for name, p in like.learned.items()}
    return state.replace(learned=parts, preconditioner=like.preconditioner and state.preconditioner)


def trimmed(setup: Setup, state: State) -> State:
    """On the host, with only what is in use."""
    if (rate := state.progress.rate) is None:
        return state
    if added_pairs(setup, state) and not rate.adoption.memory:
        state = state.replace(preconditioner=None)
    return state.replace(learned=candidates.used_by(int(rate.adoption.kind), state.learned))


def recovered(setup: Setup, state: State) -> State:
    """For a continued run. If what it had adopted is lost or no longer wanted, it starts afresh."""
    method, dtype, rate = setup.method, state.scale.dtype, state.progress.rate
    if rate is None:
        return state.with_progress(rate=ConvergenceRate.initial(dtype) if method.adapts else None)
    if added_pairs(setup, state) and not method.adds_memory:
        state = state.replace(preconditioner=None)
    state = state.replace(learned=state.learned if method.learns else None)
    parts, adoption = state.learned or NO_PARTS, rate.adoption
    lost = (adoption.memory != 0) & (not added_pairs(setup, state))
    for candidate in CANDIDATES:
        lost |= (adoption.kind == candidate.kind) & (not parts[candidate.part])
    # No progress shows against a mark of zero, so the run adapts again at once.
    urgent = ConvergenceRate.initial(dtype)._replace(
        decrease=rate.decrease,
        mark_g_g=jnp.zeros_like(state.scale),
        review_at=state.njev,
        adapt_at=state.njev,
    )
    rate, phase = vectors.select(lost, (urgent, jnp.int32(Phase.RESCALE)), (rate, state.phase))
    return state.with_progress(rate=rate if method.adapts else None).replace(phase=phase)
