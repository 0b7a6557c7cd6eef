"""The memory and the learned preconditioner of `optimizer`, which are in its state throughout."""

import math
from typing import Any

import jax.numpy as jnp

from jaxcg._api.optax.carried import pack
from jaxcg._api.optax.trees import Carried, flat, tree_like
from jaxcg._api.options import Options, make_setup
from jaxcg._base import vectors
from jaxcg._base.checks import is_tracing
from jaxcg._base.control import Control, InProgram
from jaxcg._base.vectors import Vector
from jaxcg._drive import auto, memory_plan
from jaxcg._drive.lanes import visible_lanes
from jaxcg._drive.memory_plan import MemoryPlan, held_budget
from jaxcg._drive.programs import OnHost, programs_for
from jaxcg._drive.schedule import Schedule
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Phase, State, initial_state
from jaxcg._precondition import quasi_newton
from jaxcg._precondition.given import Given, GivenFixed
from jaxcg._precondition.learned.candidates import CANDIDATES
from jaxcg._problem.inspection import gradient_flops
from jaxcg._problem.pytrees import split


def setup_for(options: Options, params: Any, x: Vector, value_dtype: Any, **settled: Any) -> Setup:
    layout, _, _ = split(tree_like(params, x), promote=False)
    setup = make_setup(options, layout=layout, x=x, value_dtype=value_dtype, fused=False, **settled)
    # The saved state has no room for the last preconditioned gradient, so that is made again.
    given = setup.preconditioner
    return (
        setup.replace(preconditioner=GivenFixed(given.function)) if type(given) is Given else setup
    )


def initial(options: Options, params: Any, x: Vector) -> Carried:
    """The objective is not known yet, so memory is set aside whether or not it will be used."""
    dtype, budget = vectors.scalar_dtype(x), held_budget(visible_lanes(x))
    first = setup_for(options, params, x, dtype)
    memory = getattr(first.preconditioner, "capacity", 0)
    if auto.is_memory_open(first, options.memory, x):
        memory = quasi_newton.worthwhile(x, None, budget.size)
    base = setup_for(options, params, x, dtype, memory=0, learn=first.method.learns)
    plan = MemoryPlan.within(budget, base, x, frugal=False)._replace(memory=memory)
    return programs_for(base).call(_initial, base, tree_like(params, x), plan=plan)


def _initial(base: Setup, params: Any, *, plan: MemoryPlan) -> Carried:
    x = flat(params)
    state = initial_state(base, x, vectors.scalar_dtype(x))
    return pack(params, memory_plan.enlarged(base, state, plan=plan))


def in_use(options: Options, base: Setup, core: State) -> State:
    """With only the room that this objective can use, since all that is used is compiled."""
    costly = quasi_newton.worthwhile(core.x, gradient_flops(base.objective), math.inf)
    plan = MemoryPlan.within(held_budget(1), base.replace(objective=None), core.x, frugal=True)
    pairs = zip(CANDIDATES, plan.parts, strict=True)
    return core.replace(
        preconditioner=core.preconditioner if options.memory or costly else None,
        learned=core.learned and {c.part: own and core.learned[c.part] for c, own in pairs},
    )


def adapt_if_slow(base: Setup, core: State, x: Vector, g: Vector) -> State:
    """At the caller's point, where the gradient is g, before the solver arrives there."""
    if core.learned is None:
        return core
    control: Control = InProgram() if is_tracing((base, core, x, g)) else OnHost(programs_for(base))

    def there(old: State) -> State:
        seen = Schedule(control, base).adapt(old.replace(x=x, g=vectors.scale(old.scale, g)))
        # Unless it adopts something, the step that led here is still to be taken.
        phase = jnp.where(seen.is_in(Phase.ADOPT), seen.phase, old.phase)
        return seen.replace(x=old.x, g=old.g, phase=phase)

    due = core.progress.rate.slow & ~core.is_in(Phase.START)
    new = control.when(due, there, core.replace(preconditioner=None))
    return new.replace(preconditioner=core.preconditioner)
