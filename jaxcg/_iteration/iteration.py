"""One pass of the one iteration: ask for a point, evaluate it, and tell the solver the result.

A pass feeds the line search, and updates the direction if the search accepts. So no lane of a
`vmap` waits for another's search, and a host loop can drive `ask` and `tell`. Vectors are updated
by selects, not branches, which keeps them in place.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import flow, vectors, xla
from jaxcg._base.fusion import one_kernel
from jaxcg._base.status import Status, first_of
from jaxcg._base.vectors import Vector, select
from jaxcg._iteration import direction, history, interpolation, norms, scaling, stall, tolerances
from jaxcg._iteration import trial as trials
from jaxcg._iteration.norms import Norms
from jaxcg._iteration.rate import ConvergenceRate
from jaxcg._iteration.setup import Method, Setup
from jaxcg._iteration.state import ANCHORS, PASSES, RESTARTS, Event, Phase, State
from jaxcg._precondition.base import Fixed, Step
from jaxcg._problem.objective import Evaluation
from jaxcg.line_search._base import Line, Trial
from jaxcg.rules._iterate import Iterate

_FADING = 0.5  # tuned on CUTEst: the share of its reach that a step hands on to the next but one


class Decision(NamedTuple):
    """What the scalars of an evaluation decide, before any vector is moved."""

    event: Event
    it: Iterate  # the plain products of the step that is taken
    share: jax.Array | None  # of the trial's step; None if the method does not interpolate
    old_value: jax.Array
    norms: jax.Array  # which of them are wanted
    refused: Any  # the search had accepted this point, and yet it is not finite


def loop(setup: Setup, state: State, pause: Any, gradients: Any) -> State:
    """Make passes while the phase calls for them, up to `pause` steps or so many `gradients`."""
    first = state.njev

    def cond_fun(state: State) -> jax.Array:
        due = tolerances.unfinished(setup, state, pause) & state.is_in(*PASSES)
        return due & (state.njev - first < gradients)

    body_fun = functools.partial(xla.on_copied_scalars, functools.partial(one_pass, setup))
    return flow.while_loop(cond_fun, body_fun, state)


def one_pass(setup: Setup, state: State) -> State:
    setup = setup.at(state, state.next_scale)
    state, point = ask(setup, state)
    found = setup.evaluate(point, state.next_scale, with_value=setup.method.reads_values)
    return tell(setup, state, point, found._replace(g=xla.stored(found.g)))


def ask(setup: Setup, state: State) -> tuple[State, Vector]:
    """The next point at which to evaluate f and its gradient."""
    state = trials.restrain(setup, trials.probe(setup, state))
    return state, trials.place(setup, state)


def tell(
    setup: Setup, state: State, point: Vector, found: Evaluation, *, observed: bool = False
) -> State:
    """Take in the evaluation at the point that `ask` gave. The search may have `observed` it.

    Work on vectors alternates with work on scalars, each stretch of which is one kernel.
    """
    step, longest = trials.measure(setup, state, point, found.g)
    state, decision = _decide(setup, state, step, found.value, longest, observed)
    state, step, update = _move(setup, state, step, found, decision)
    sizes = norms.measure(setup, state, decision.norms)
    small = tolerances.small_step(setup, step, old_value=decision.old_value, value=state.value)
    lengths = _lengths(setup, state, step)
    state = _conclude(setup, state, decision, update.guess, sizes, lengths, small)
    return _record(state, decision, update, sizes)


@one_kernel
def _decide(
    setup: Setup, state: State, step: Step, value: jax.Array, longest: Any, observed: bool
) -> tuple[State, Decision]:
    """Let the search see the trial, and settle whether the state adopts it, and how much of it."""
    trial = trials.as_trial(setup, state, step, value, longest)
    trial, shortcut = interpolation.consider(setup.method, state, trial, step)
    state = state if observed else trials.observe(setup, state, trial)
    event, it = _classify(setup, state, trial, step, value), step.it._replace(change=trial.change)
    old, it, value = interpolation.shorten(shortcut, state, it, value, event)
    state = old.replace(
        value=select(event.adopted, value, old.value),
        scale=select(event.adopted, old.next_scale, old.scale),
        nit=old.nit + (event.arrived & (it.step > 0)),
        nfev=old.nfev + setup.method.reads_values,
        njev=old.njev + 1,
    )
    wanted = norms.request(setup, state, event, it.g_g)
    return state, Decision(
        event, it, shortcut and shortcut.share, old.value, wanted, observed & ~event.arrived
    )


def _classify(setup: Setup, state: State, trial: Trial, step: Step, value: jax.Array) -> Event:
    """What the evaluation is, now that the search has seen it."""
    searching, anchoring = state.is_in(Phase.SEARCH), state.is_in(*ANCHORS)
    finite, accepted = jnp.isfinite(trial.change), state.search.accepted | trial.interpolated
    distance = step.it.step * jnp.sqrt(state.line.d_d)
    unbounded = searching & state.progress.seems_unbounded(setup.method.eps, value, distance)
    stepped = searching & accepted & finite & ~unbounded
    arrived, broken = stepped | (anchoring & finite), anchoring & ~finite
    return Event(
        stepped=stepped,
        arrived=arrived,
        restart=arrived & state.is_in(*RESTARTS),
        broken=broken,
        # A broken x is reported as it is, unless only the new scale broke it.
        adopted=arrived | (broken & ~state.is_in(Phase.RESCALE)),
        failed=searching & state.search.failed & ~accepted,
        unbounded=unbounded,
        turned=(arrived | broken) & ~state.is_in(Phase.REFRESH, Phase.NEWTON),
    )


def _move(
    setup: Setup, state: State, step: Step, found: Evaluation, decision: Decision
) -> tuple[State, Step, direction.Update]:
    """Update x, the gradient, the preconditioner and the direction, as the decision says."""
    event, step = decision.event, step._replace(it=decision.it)
    if decision.share is not None:
        state, step = interpolation.blend(decision.share, state, step, event.adopted)
    flags = {"arrived": event.arrived, "stepped": event.stepped, "restart": event.restart}
    memory, preconditioned = setup.preconditioner.update(state.preconditioner, step, **flags)
    update = direction.update(setup.method.rule, state.direction, step, preconditioned, **flags)
    x, g = select(xla.after(event.adopted, update.beta), (step.x, step.full_g), (state.x, state.g))
    aux = select(event.adopted, found.aux, state.aux)
    state = state.replace(x=x, g=g, aux=aux, direction=update.direction, preconditioner=memory)
    return state, step, update


class _Lengths(NamedTuple):
    """Of the new direction, squared, and of the step that has been taken."""

    plain: jax.Array  # in a metric that stays as it is, to tell how far the steps have gone
    search: jax.Array  # in the metric that the search reads
    growth: jax.Array | None  # the share by which x grew, where the stop needs that


def _lengths(setup: Setup, state: State, step: Step) -> _Lengths:
    d, d_d, growth = state.direction.d, state.direction.d_d, None
    # Only a quasi-Newton step shows how far x has to go.
    if setup.method.inverts_hessian and setup.method.confirms:
        gains = (jnp.maximum(abs(a) - abs(b), 0) for a, b in zip(step.x, step.old_x, strict=True))
        growth = vectors.max_abs(gains) / vectors.max_abs(step.x)
    return _Lengths(
        plain=d_d if isinstance(setup.preconditioner, Fixed) else vectors.dot(d, d),
        search=d_d if setup.q is None else vectors.dot(d, setup.q(d)),
        growth=growth,
    )


@one_kernel
def _conclude(
    setup: Setup,
    state: State,
    decision: Decision,
    guess: jax.Array,
    sizes: Norms,
    lengths: _Lengths,
    small: dict[Status, jax.Array],
) -> State:
    sizes = sizes._replace(x_size=jnp.where(decision.event.restart, sizes.x_size, 0))
    state = _begin_line(setup, state, decision, guess, sizes, lengths)
    return _next_phase(setup, state, decision, sizes, lengths.growth, small)


def _begin_line(
    setup: Setup, state: State, decision: Decision, guess: Any, sizes: Norms, lengths: _Lengths
) -> State:
    """Start the search along the new direction, if there is one."""
    method, progress, new = setup.method, state.progress, state.direction
    event, taken = decision.event, decision.it.step
    first = direction.first_guess(sizes.x_g, sizes.spread, new.slope)
    uninformed = event.restart & ~state.is_in(Phase.ADOPT)  # An adoption brings its own guess.
    guess = jnp.where(uninformed, first, jnp.where(event.stepped, guess, state.line.guess))

    f_size = abs(state.value) - guess * new.slope / state.scale
    opening = event.restart & (state.nit == 0) & jnp.isfinite(f_size)
    start_norm = sizes.gradient / state.scale
    progress = progress._replace(
        start_norm=jnp.where(state.is_in(Phase.START), start_norm, progress.start_norm),
        start_size=jnp.where(state.is_in(Phase.START), sizes.x_size, progress.start_size),
        f_size=jnp.where(opening, f_size, progress.f_size).astype(progress.f_size.dtype),
        x_size=jnp.maximum(progress.x_size, sizes.x_size),
    )

    length = jnp.sqrt(lengths.plain)
    reach = jnp.where(
        event.stepped, jnp.maximum(taken, _FADING * state.line.reach), state.line.reach
    )
    reach *= state.line.length / length

    # Even after cancellation, half of f's digits are taken to be right.
    noise_cap = jnp.maximum(progress.f_size, abs(state.value)) * state.scale * math.sqrt(method.eps)
    line = Line(
        slope=new.slope,
        d_d=lengths.search,
        guess=guess,
        length=length,
        reach=jnp.where(event.restart | ~(reach > 0), guess, reach),
        noise=(abs(state.value * state.scale) * method.noise).astype(guess.dtype),
        noise_cap=noise_cap.astype(guess.dtype),
        nit=state.nit,
        restart=event.restart,
    )
    search = interpolation.aim(state.estimate, line, method.search.begin(line, state.search))
    if method.checks:  # Newton's own length removes the error in every stiff direction at once
        search = search._replace(value_only=search.value_only & ~state.is_in(Phase.NEWTON))
    line, search = select(event.arrived, (line, search), (state.line, state.search))
    return state.replace(line=line, search=search, progress=progress)


def _record(state: State, decision: Decision, update: direction.Update, sizes: Norms) -> State:
    if state.history is None:
        return state
    event, step = decision.event, decision.it.step
    there, moved = event.arrived | event.broken, event.arrived & (step > 0)
    recorded = history.record(
        state.history,
        state.nit,
        fun=(there, state.value),
        grad_norm=(there, sizes.gradient / state.scale),
        step=(moved | (state.nit == 0), moved * step * state.scale),
        theta=(event.turned, update.theta),
        beta=(event.turned, update.beta),
        nfev=(there, state.nfev),
        njev=(there, state.njev),
    )
    return state.replace(history=recorded)


def _next_phase(
    setup: Setup,
    state: State,
    decision: Decision,
    sizes: Norms,
    growth: Any,
    small: dict[Status, jax.Array],
) -> State:
    """Record the progress, and decide whether the run has ended and, if not, what comes next."""
    method, event, it, old_value = setup.method, decision.event, decision.it, decision.old_value
    noise, g_g = state.line.noise / state.scale, it.g_g
    progress = state.progress.arrive(state.value, g_g, noise, stepped=event.stepped)
    progress = select(event.arrived, progress, state.progress)
    decrease = -it.step * (it.old_slope + it.slope) / 2
    if method.checks:
        # Over a long step the slopes may promise far more than f gave.
        gain = (
            jnp.fmin(decrease / state.scale, old_value - state.value + noise)
            if method.reads_values
            else decrease / state.scale
        )
        gain = jnp.where(event.stepped, jnp.fmax(gain, 0), 0).astype(progress.decrease.dtype)
        progress = progress._replace(decrease=progress.decrease + gain)

    norm, tolerance = (
        sizes.gradient / state.scale,
        tolerances.threshold(setup, progress, state.value),
    )
    passes = event.arrived & (norm <= tolerance) & (norm < jnp.inf)
    edge = setup.domain.has_doubtful_edge()
    on_edge = edge is not None and edge & event.broken & (state.njev == 1)
    status = first_of(
        (decision.refused, Status.NON_FINITE),
        (on_edge, Status.RUNNING),
        (event.broken | ~jnp.isfinite(sizes.x_size), Status.NON_FINITE),
        (event.arrived & progress.unbounded, Status.UNBOUNDED),
        (passes & ~state.is_estimate & (not method.confirms), Status.CONVERGED),
        *((event.stepped & holds, code) for code, holds in small.items()),
    )

    rate = progress.rate and _measured_rate(method, state, event, it, decrease, norm / tolerance)
    stalled = event.arrived & progress.is_stalled(state.nit)
    scale = scaling.better_scale(setup, state, g_g)
    proposes = passes & method.confirms
    due = method.checks and event.arrived & (state.nit >= progress.termination.due_at)
    if growth is not None:
        due |= event.stepped & progress.may_recede(state.value, decrease / state.scale, growth)
    phase = first_of(
        (on_edge, Phase.ON_EDGE),
        (interpolation.needs_refresh(state, decisive=passes | stalled | due), Phase.REFRESH),
        (proposes | due, Phase.CHECK),
        (stalled, Phase.STALLED),
        (rate is not None and event.arrived & rate.slow, Phase.ADAPT),
        otherwise=Phase.SEARCH,
    )
    if method.checks:
        progress = progress.proposing(passed=passes)
    state = state.replace(progress=progress._replace(rate=rate), status=status, phase=phase)
    out_of_range = event.arrived & (scale != state.scale) & ~proposes
    state = select(out_of_range, scaling.rescaled(setup, state, scale), state)
    settled = stall.settle(state, unbounded=event.unbounded)
    return select(event.failed | event.unbounded, settled, state)


def _measured_rate(
    method: Method, state: State, event: Event, it: Iterate, decrease: jax.Array, excess: jax.Array
) -> ConvergenceRate:
    rate = state.progress.rate
    misfit = abs(it.change + decrease) - it.noise
    rate = select(
        event.stepped, rate.after_step(decrease=decrease, misfit=misfit, g_g=it.g_g), rate
    )
    reviewed = rate.review(state.njev, excess, method.tiny)
    return select(event.arrived & state.is_under_review, reviewed, rate)
