"""One pass of the one iteration: ask for a point, evaluate it, and tell the solver the result.

A pass feeds the line search, and updates the direction if the search accepts. So no lane of a
`vmap` waits for another's search, and a host loop can drive `ask` and `tell`. Vectors are updated
by selects, not branches, which keeps them in place.
"""

import math

import jax
import jax.numpy as jnp

from jaxcg._base import vectors, xla
from jaxcg._base.status import Status, first_of
from jaxcg._base.vectors import Vector, select
from jaxcg._iteration import direction, history, interpolation, norms, scaling, tolerances
from jaxcg._iteration import trial as trials
from jaxcg._iteration.norms import Norms
from jaxcg._iteration.pace import Pace
from jaxcg._iteration.setup import Method, Setup
from jaxcg._iteration.state import ANCHORS, RESTARTS, Event, Phase, State
from jaxcg._precondition.base import Fixed, Step
from jaxcg._problem.objective import Evaluation
from jaxcg.line_search._base import Line, Trial

_FADING = 0.5  # tuned: the share of its reach that a step hands on to the next but one


def one_pass(setup: Setup, state: State) -> State:
    setup = setup.at(state, state.next_scale)
    state, point = ask(setup, state)
    found = setup.evaluate(point, state.next_scale, with_value=setup.method.reads_values)
    return tell(setup, state, point, found._replace(g=xla.apart(found.g)))


def ask(setup: Setup, state: State) -> tuple[State, Vector]:
    """The next point at which to evaluate f and its gradient."""
    state = trials.restrain(setup, trials.probe(setup, state))
    return state, trials.place(setup, state)


def tell(setup: Setup, state: State, point: Vector, found: Evaluation) -> State:
    """Take in the evaluation at the point that `ask` gave."""
    trial, step = trials.measure(setup, state, point, found)
    trial, shortcut = interpolation.consider(setup.method, state, trial, step)
    state = trials.observe(setup, state, trial)
    event = classify(setup, state, trial, step, found)
    state, step, found = interpolation.take(shortcut, state, step, found, event)
    return arrive(setup, state, step, found, event)


def classify(setup: Setup, state: State, trial: Trial, step: Step, found: Evaluation) -> Event:
    """What the evaluation is, now that the search has seen it."""
    searching, anchoring = state.is_in(Phase.SEARCH), state.is_in(*ANCHORS)
    finite, accepted = jnp.isfinite(trial.change), state.search.accepted | trial.interpolated
    distance = step.it.step * jnp.sqrt(state.line.d_d)
    unbounded = searching & state.monitor.seems_unbounded(setup.method.eps, found.value, distance)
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
    )


def arrive(setup: Setup, old: State, step: Step, found: Evaluation, event: Event) -> State:
    """Act on the event: move, update the direction, begin its line, and see if the run is over."""
    method = setup.method
    flags = {"arrived": event.arrived, "stepped": event.stepped, "restart": event.restart}
    memory, preconditioned = setup.preconditioner.update(old.preconditioner, step, **flags)
    update = direction.update(method.rule, old.direction, step, preconditioned, **flags)

    x, g = select(xla.after(event.adopted, update.beta), (step.x, found.g), (old.x, old.g))
    state = old.replace(
        x=x,
        g=g,
        value=select(event.adopted, found.value, old.value),
        aux=select(event.adopted, found.aux, old.aux),
        scale=select(event.adopted, old.next_scale, old.scale),
        direction=update.direction,
        preconditioner=memory,
        nit=old.nit + (event.arrived & (step.it.step > 0)),
        nfev=old.nfev + method.reads_values,
        njev=old.njev + 1,
    )

    tolerance = tolerances.threshold(setup, state.monitor, state.value) * state.scale
    sizes = norms.measure(setup, state, event, step.it.g_g, tolerance)
    state = _begin_line(setup, state, event, step.it.step, update.guess, sizes)
    state = _record(state, event, step, update, sizes)
    return _judge(setup, state, event, step, sizes, old_value=old.value)


def _begin_line(
    setup: Setup, state: State, event: Event, taken: jax.Array, guess: jax.Array, sizes: Norms
) -> State:
    """Start the search along the new direction, if there is one."""
    method, monitor, new = setup.method, state.monitor, state.direction
    first = direction.first_guess(sizes.x_g, sizes.spread, new.slope)
    blind = event.restart & ~state.is_in(Phase.ADOPT)  # a look leaves a guess of its own
    guess = jnp.where(blind, first, jnp.where(event.stepped, guess, state.line.guess))

    f_size = abs(state.value) - guess * new.slope / state.scale
    opening = event.restart & (state.nit == 0) & jnp.isfinite(f_size)
    start_norm = sizes.gradient / state.scale
    monitor = monitor._replace(
        start_norm=jnp.where(state.is_in(Phase.START), start_norm, monitor.start_norm),
        start_size=jnp.where(state.is_in(Phase.START), sizes.x_size, monitor.start_size),
        f_size=jnp.where(opening, f_size, monitor.f_size).astype(monitor.f_size.dtype),
        x_size=jnp.maximum(monitor.x_size, sizes.x_size),
    )

    # A metric that changes at each step is no measure of how far the steps have gone.
    length = jnp.sqrt(
        new.d_d if isinstance(setup.preconditioner, Fixed) else vectors.dot(new.d, new.d)
    )
    reach = jnp.where(
        event.stepped, jnp.maximum(taken, _FADING * state.line.reach), state.line.reach
    )
    reach *= state.line.length / length

    # Even after cancellation, half of f's digits are taken to be right.
    noise_cap = jnp.maximum(monitor.f_size, abs(state.value)) * state.scale * math.sqrt(method.eps)
    line = Line(
        slope=new.slope,
        d_d=new.d_d if setup.q is None else vectors.dot(new.d, setup.q(new.d)),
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
    return state.replace(line=line, search=search, monitor=monitor)


def _record(
    state: State, event: Event, step: Step, update: direction.Update, sizes: Norms
) -> State:
    if state.history is None:
        return state
    there, moved = event.arrived | event.broken, event.arrived & (step.it.step > 0)
    turned = there & ~state.is_in(Phase.REFRESH, Phase.NEWTON)
    recorded = history.record(
        state.history,
        state.nit,
        fun=(there, state.value),
        grad_norm=(there, sizes.gradient / state.scale),
        step=(moved | (state.nit == 0), moved * step.it.step * state.scale),
        theta=(turned, update.theta),
        beta=(turned, update.beta),
        nfev=(there, state.nfev),
        njev=(there, state.njev),
    )
    return state.replace(history=recorded)


def _judge(
    setup: Setup, state: State, event: Event, step: Step, sizes: Norms, *, old_value: jax.Array
) -> State:
    """Decide whether the run has ended and, if not, what comes next."""
    noise, g_g = state.line.noise / state.scale, step.it.g_g
    monitor = state.monitor.arrive(state.value, g_g, noise, stepped=event.stepped)
    monitor = select(event.arrived, monitor, state.monitor)
    fall = -step.it.step * (step.it.old_slope + step.it.slope) / 2
    method = setup.method
    if method.checks:
        # Over a long step the slopes may promise far more than f gave.
        shed = (
            jnp.fmin(fall / state.scale, old_value - state.value + noise)
            if method.reads_values
            else fall / state.scale
        )
        shed = jnp.where(event.stepped, jnp.fmax(shed, 0), 0).astype(monitor.fallen.dtype)
        monitor = monitor._replace(fallen=monitor.fallen + shed)

    norm, tolerance = (
        sizes.gradient / state.scale,
        tolerances.threshold(setup, monitor, state.value),
    )
    passes = event.arrived & (norm <= tolerance) & (norm < jnp.inf)
    small = tolerances.small_step(setup, step, old_value=old_value, value=state.value)
    edge = setup.domain.has_doubtful_edge()
    on_edge = edge is not None and edge & event.broken & (state.njev == 1)
    status = first_of(
        (on_edge, Status.RUNNING),
        (event.broken | ~jnp.isfinite(sizes.x_size), Status.NON_FINITE),
        (event.arrived & monitor.unbounded, Status.UNBOUNDED),
        (passes & ~state.is_estimate & (not method.confirms), Status.CONVERGED),
        *((event.stepped & holds, code) for holds, code in small),
    )

    pace = state.pace and _keep_pace(method, state, event, step, fall, norm / tolerance)
    stalled = event.arrived & monitor.is_stalled(state.nit)
    out_of_range = event.arrived & (scaling.better_scale(setup, state, g_g) != state.scale)
    proposes = passes & method.confirms
    due = method.checks and event.arrived & (state.nit >= monitor.termination.due_at)
    if method.rescales and method.confirms:  # only a quasi-Newton step shows how far x has to go
        pairs = zip(step.x, step.old_x, strict=True)
        share = vectors.largest(
            jnp.maximum(abs(a) - abs(b), 0) for a, b in pairs
        ) / vectors.largest(step.x)
        due |= event.stepped & monitor.may_recede(state.value, fall / state.scale, share)
    phase = first_of(
        (on_edge, Phase.ON_EDGE),
        (event.unbounded, Phase.UNBOUNDED),
        (event.failed, Phase.FAILED),
        (out_of_range & ~proposes, Phase.OUT_OF_RANGE),
        (interpolation.needs_refresh(state, decisive=passes | stalled | due), Phase.REFRESH),
        (proposes | due, Phase.CHECK),
        (stalled, Phase.STALLED),
        (pace is not None and event.arrived & pace.slow, Phase.LOOK),
        otherwise=Phase.SEARCH,
    )
    if method.checks:
        monitor = monitor.proposing(passed=passes)
    return state.replace(monitor=monitor, pace=pace, status=status, phase=phase)


def _keep_pace(
    method: Method, state: State, event: Event, step: Step, fall: jax.Array, excess: jax.Array
) -> Pace:
    it, pace = step.it, state.pace
    misfit = abs(it.change + fall) - it.noise
    pace = select(event.stepped, pace.after_step(fall=fall, misfit=misfit, g_g=it.g_g), pace)
    reviewed = pace.review(state.njev, excess, method.shortest)
    return select(event.arrived & state.is_under_review, reviewed, pace)
