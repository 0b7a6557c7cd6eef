"""The policy by which a slow run adopts memory or a preconditioner, and drops one again.

docs/architecture.md gives it as equations. A measurement that changes nothing leaves the iteration
as it was, and the next comes much later.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.checks import NEVER
from jaxcg._base.control import Control
from jaxcg._base.fusion import one_kernel
from jaxcg._base.status import first_of
from jaxcg._base.vectors import Vector, select
from jaxcg._curvature import equilibration
from jaxcg._curvature.operator import PRICE, HessianOperator, Operator, has_forward_mode
from jaxcg._drive import memory_plan
from jaxcg._drive.memory_plan import MemoryPlan
from jaxcg._iteration import tolerances
from jaxcg._iteration.rate import ConvergenceRate
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Estimate, Phase, State
from jaxcg._precondition.learned import trial_pcg
from jaxcg._precondition.learned.base import Found, Measurer
from jaxcg._precondition.learned.candidates import BY_KIND, CANDIDATES, NO_PARTS
from jaxcg._precondition.quasi_newton import Capacity
from jaxcg._problem.domains.base import Domain

# All are tuned on the hard set and on CUTEst's problems of over 64 unknowns.
_LEAST_WAIT = 10  # gradients from a change to the next measurement; its cost, if that is more
_WAIT_SHARE = 3  # or the gradients since the adoption, over this
_AFTER_NONE = 3  # without a change the run first grows by this factor
_REGRESSED = 0.5  # a preconditioner has failed if f falls at less than this share of its old rate,
_FLATTER = 0.1  # unless g.g has come down to this share
_DRIFT = 0.01  # a measurement stands until the run has drifted so far
_BURST = 2  # plain CG must beat this multiple of the rate, since any new metric brings a burst
_SPARE = 4  # derived: evaluations that must be left, for a restart and one step

# Derived from the sparse set, where a factor costs a CPU a few thousand passes and the first review
# comes after 40. Without a cap, a window with no gain would predict a run with no end.
_FORESEEN = 100  # times the run so far


class Outlook(NamedTuple):
    """What the state says before anything is measured."""

    measures: Any
    affordable: Any  # products, for a candidate that needs many
    ahead: Any  # the gradients that the run is expected to need yet
    in_use: Any  # a learned preconditioner is
    doubtful: Any  # the gradient now shrinks more slowly than it did without that
    regressed: Any  # and so does f
    decrease: Any  # the decrease in f for a step, which a trial must beat


class Outcome(NamedTuple):
    kind: Any
    won: Any = np.False_
    first_step: Any = None
    evaluations: Any = np.int32(0)
    passes: Any = np.int32(0)  # these two are as in `Found`
    postponed: Any = np.False_


def adapt(
    control: Control,
    setup: Setup,
    state: State,
    plan: MemoryPlan,
    *,
    gradient: Callable[[Vector], Vector],
    grows: bool,
    kept: dict[str, Any],
) -> State:
    """Measure the Hessian if that is due, and go on in the metric that does best.

    With `grows` the state is given what it adopts, and otherwise it has the plan's room already.
    """
    exact = setup.objective is not None and has_forward_mode(setup.objective, state.x)
    price, adoption = PRICE if exact else 1, state.progress.rate.adoption
    memory = MemoryPlan.of(setup, state).memory or plan.memory
    # The policy reads only scalars, so it need not be compiled again for other parts.
    scalars = state.replace(preconditioner=None, learned=None)
    outlook = control.call(assess, setup, scalars, price=price, adds_memory=bool(memory))

    def measure(carry: tuple[Any, Outcome]) -> tuple[Any, Outcome]:
        hessian = setup.hessian(state).replace(seed=state.njev)
        measurer = Measurer(
            control=control,
            hessian=hessian,
            multiply=_multiplier(control, hessian, None if exact else gradient),
            grows=grows,
            affordable=outlook.affordable,
            ahead=outlook.ahead,
            kept=kept,
            exhaustive=adoption.needed,
        )
        found = Found(parts=carry[0], products=np.int32(not exact))
        for candidate, own in zip(CANDIDATES, plan.parts, strict=True):
            if own:
                learn = functools.partial(candidate.learn, measurer, plan=own)
                found = control.when(~outlook.doubtful & ~found.exact, learn, found)

        def tried(outcome: Outcome) -> Outcome:
            trial = trial_pcg.run(measurer, found, outlook.decrease)
            evaluations = outcome.evaluations + trial.spent
            return outcome._replace(
                won=trial.won, first_step=trial.first_step, evaluations=evaluations
            )

        outcome = carry[1]._replace(
            kind=found.kind,
            evaluations=found.products,
            passes=found.passes,
            postponed=found.postponed,
        )
        tries = outlook.doubtful | (~outlook.in_use & (found.kind != 0))
        return found.parts, control.when(tries, tried, outcome)

    outcome = Outcome(kind=np.int32(0), first_step=state.line.guess)
    if any(plan.parts):
        parts, outcome = control.when(
            outlook.measures, measure, (state.learned or NO_PARTS, outcome)
        )
        state = state.replace(learned=parts)
    scalars = control.call(decide, scalars, outlook, outcome, price=price, memory=memory)
    state = scalars.replace(preconditioner=state.preconditioner, learned=state.learned)
    if grows and memory and state.preconditioner is None:
        state = control.call(memory_plan.enlarged, setup, state, plan=MemoryPlan(memory=memory))
    return memory_plan.trimmed(setup, state) if grows else state


def restored(control: Control, setup: Setup, state: State, kept: dict[str, Any]) -> State:
    """With what the adopted preconditioner holds on the host. Those products are not counted."""
    if not state.learned or not (kind := int(state.progress.rate.adoption.kind)):
        return state
    hessian = setup.hessian(state)
    measurer = Measurer(
        control=control,
        hessian=hessian,
        multiply=_multiplier(control, hessian, None),
        grows=False,
        affordable=NEVER,
        ahead=NEVER,
        kept=kept,
        exhaustive=False,
    )
    return state.replace(learned=BY_KIND[kind].restore(measurer, state.learned))


def _multiplier(control: Control, hessian: HessianOperator, gradient: Any) -> Operator:
    """Products by forward mode, or with a `gradient` by one-sided differences."""
    if gradient is None:
        return functools.partial(control.call, HessianOperator.product, hessian)
    here = gradient(hessian.x)  # The state's own gradient may be interpolated.

    def multiply(v: Vector) -> Vector:
        point, step = control.call(HessianOperator.beside, hessian, v)
        return control.call(HessianOperator.difference, hessian, v, here, gradient(point), step)

    return multiply


@one_kernel
def assess(setup: Setup, state: State, *, price: int, adds_memory: bool) -> Outlook:
    """Whether to measure, and what a candidate has to beat. A product costs `price` gradients."""
    rate, limits = state.progress.rate, setup.limits
    adoption = rate.adoption
    products = (jnp.minimum(limits.njev - state.njev, limits.nfev - state.nfev) - _SPARE) // price
    # These cover the bandwidth, a scaling with all its levels, and a trial.
    usual = 1 + equilibration.MOST_PRODUCTS + vectors.size(state.x).bit_length() + trial_pcg.STEPS

    in_use = adoption.kind != 0
    on_trial = in_use & ~adoption.needed
    doubtful = on_trial & (rate.of_gradient < adoption.of_gradient) & ~adoption.confirmed
    slower = rate.total_decrease < _REGRESSED * adoption.decrease * (state.njev - adoption.njev)
    regressed = on_trial & slower & (rate.least_g_g > _FLATTER * adoption.g_g)
    # In a domain the measurement also depends on which variables are free.
    current = in_use & (rate.drift < _DRIFT) & (type(setup.domain) is Domain)
    # Memory needs no measuring, so it is tried first and alone.
    ready = setup.method.learns & ((adoption.memory != 0) | (not adds_memory))
    least = jnp.sqrt(rate.least_g_g / float(vectors.size(state.x))) / state.scale
    excess = least / tolerances.threshold(setup, state.progress, state.value)
    return Outlook(
        measures=ready & (products >= usual) & ~regressed & (doubtful | ~current),
        # A candidate may cost as much as the run has so far, so at worst it doubles the cost.
        affordable=jnp.minimum(state.njev // price, products - usual),
        ahead=state.njev * jnp.fmax(rate.gradients_left(excess) / state.njev, 1).clip(0, _FORESEEN),
        in_use=in_use,
        doubtful=doubtful,
        regressed=regressed,
        decrease=jnp.where(doubtful, _BURST * rate.decrease, rate.decrease),
    )


@one_kernel
def decide(
    state: State, outlook: Outlook, outcome: Outcome, *, price: int, memory: Capacity
) -> State:
    """Count the work, and go on: afresh if anything has changed, and otherwise as before."""
    rate: ConvergenceRate = state.progress.rate
    njev, old = state.njev + price * outcome.evaluations, rate.adoption
    renewed = outlook.measures & outlook.in_use & ~outlook.doubtful
    changed, pairs = (
        outcome.won | renewed | outlook.regressed,
        jnp.int32(-1 if memory == "all" else memory),
    )
    restart = changed | (old.memory != pairs)

    baseline = old._replace(
        njev=njev, decrease=rate.decrease, g_g=rate.least_g_g, of_gradient=rate.of_gradient
    )
    adoption = select(outlook.in_use, old, baseline)._replace(
        kind=jnp.where(changed, outcome.kind, old.kind),
        memory=pairs,
        confirmed=outlook.measures & outlook.doubtful & ~outcome.won,
    )
    wait = jnp.maximum(njev - state.njev, (njev - adoption.njev) // _WAIT_SHARE).clip(_LEAST_WAIT)
    wait = jnp.maximum(wait, outcome.passes)
    later = _AFTER_NONE * jnp.minimum(njev, NEVER // _AFTER_NONE)
    # Plain CG may have beaten only a stale measurement, so that change too is soon reviewed.
    adapt_at = jnp.where(changed & ~outlook.regressed, njev + wait, later)
    rate = rate._replace(
        total_decrease=jnp.where(outlook.in_use, rate.total_decrease, 0),
        drift=jnp.where(outcome.postponed, jnp.inf, jnp.where(changed, 0, rate.drift)),
        adoption=adoption,
        slow=adoption.confirmed,  # A preconditioner that has held its own is measured at once.
    )
    progress = select(restart, state.progress.without_records(), state.progress)
    blank, guess = Estimate.initial(state.scale.dtype), state.line.guess
    return state.replace(
        progress=progress._replace(rate=rate.after_adapting(njev, adapt_at, restart=restart)),
        estimate=state.estimate and select(restart, blank, state.estimate),
        line=state.line._replace(guess=jnp.where(changed, outcome.first_step, guess)),
        phase=first_of((restart, Phase.ADOPT), (rate.slow, Phase.ADAPT), otherwise=Phase.SEARCH),
        nfev=state.nfev + outcome.evaluations,
        njev=njev,
    )
