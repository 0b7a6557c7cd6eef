"""The two stages that decide a stop: a glance of a few products and, if in doubt, a full survey.

A run that is not settled goes on: in new units if it may be helped, and else to a smaller gradient.
It ends when going on has brought nothing, in success only if the objective's noise explains that.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.status import Finding, Status, first_of
from jaxcg._base.vectors import Vector, dot, select
from jaxcg._core import history
from jaxcg._core.monitor import Inquiry
from jaxcg._core.setup import Costs, Method, Setup
from jaxcg._core.state import Phase, State
from jaxcg._precondition.rescalable import Rescalable
from jaxcg._runtime.auto import SMALL
from jaxcg._runtime.controls import InProgram
from jaxcg._runtime.stop import dense, noise, saddle, sampled
from jaxcg._runtime.stop.distance import Survey
from jaxcg._runtime.stop.local import Local, longest

# All tuned.
_GLANCE = 5  # products
_TIGHTER = 1e-3  # the next proposal needs this share of the gradient
_GAINED = 0.5  # going on has paid if this share of the energy is left, or f has fallen
_NOISES = 2  # by so many times its noise
_FRUITLESS = 2  # surveys in a row that show it has not; one, if the search has failed
_NO_NEARER, _RECEDING = 0.6, 2  # the end has receded if this share of the way is left, so often
_ROUTINE = 2, 20  # after a rescaling, steps for each unknown, and more, until the next survey


def costs(x: Vector) -> Costs:
    """In evaluations. Whether a product takes one or two is not worth a trace before the run."""
    products = 2 * vectors.size(x) if _is_dense(x) else 2 * sampled.MOST_PRODUCTS
    steps = min(vectors.size(x), _GLANCE)
    return Costs(glance=2 * steps, survey=products + 3 * noise.TRIALS + saddle.MOST_TRIALS)


def glance(setup: Setup, state: State) -> State:
    setup = setup.at(state)
    local, size = Local(setup, state), vectors.size(state.x)
    steps = min(size, _GLANCE)
    most = jnp.maximum(local.affordable(steps), 1)
    if _is_dense(state.x) and (size == steps or isinstance(setup.preconditioner, Rescalable)):
        settled, doubtful, products = dense.glance(local, most, steps)
    else:
        settled, doubtful, products = sampled.glance(local, most)
    inquiry = state.monitor.inquiry
    # If the variables are well scaled, a smaller gradient is all that is wanted.
    doubtful |= ~inquiry.passed | (inquiry.tightened < jnp.inf)
    state = _counted(local, products=products)
    on = select(
        doubtful, state.entering(Phase.DOUBTED), _tightened(setup, state).entering(Phase.SEARCH)
    )
    return select(settled, _converged(setup, state, Finding.NOTHING), on)


def survey(setup: Setup, state: State) -> State:
    setup = setup.at(state)
    local, method, old = Local(setup, state), setup.method, state.monitor.inquiry
    found = dense.survey(local) if _is_dense(state.x) else sampled.survey(local)
    found = found._replace(d=tuple(jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in found.d))
    inquiry, stalled = _reviewed(local, found), old.ending != Status.RUNNING
    helped = method.rescales | (method.learns & found.uneven)
    patience = jnp.where(old.ending == Status.LINE_SEARCH_FAILED, helped, _FRUITLESS)
    spent = stalled & (inquiry.fruitless >= patience)

    settled = found.settled | (spent & found.nearly & (old.ending == Status.PRECISION_LIMIT))
    # A run that is merely slow has proposed no stop, and may yet come much nearer.
    settled &= (old.passed | (stalled & ~found.blind)) & method.confirms
    lost, level, tried = _noise(local, found, stalled & ~settled & ~found.blind)
    lost &= spent | (inquiry.fruitless > 0)
    astray = found.astray & (settled | lost)
    settled, lost = settled & ~astray, lost & ~astray
    escape = saddle.escape(local, found.d, found.falling * (settled & method.reads_values))
    finding = first_of(
        (lost & (level > method.noise * local.value), Finding.NOISE),
        (found.uneven & ~helped & ~settled & ~lost, Finding.SCALE),
        otherwise=Finding.NOTHING,
    )
    inquiry = inquiry._replace(finding=finding, noise=level / state.scale)
    state = _counted(
        Local(setup, _with(state, inquiry)),
        products=found.products + tried * noise.products(found),
        gradients=tried,
        values=escape.trials,
    )
    # Every way on from here is a restart, so the old direction need not be held meanwhile.
    d = vectors.scale(jnp.sign(escape.step), found.d)
    search = state.search._replace(step=abs(escape.step))
    state = state.replace(direction=state.direction._replace(d=d), search=search)

    status = first_of(
        (astray | (inquiry.receding >= _RECEDING), Status.NO_MINIMUM), (spent, old.ending)
    )
    on = _tightened(setup, state).entering(Phase.SETTLE).replace(status=status)
    renews = (status == Status.RUNNING) & (stalled | (inquiry.fruitless < _FRUITLESS))
    if method.rescales:
        on = select(renews, _rescaled(local, on, found), on)
    elif method.learns:
        on = select(renews & helped, _to_be_helped(on), on)
    ended = select(escape.step != 0, _escaped(state, escape), _converged(setup, state, finding))
    return select(settled | lost, ended, on)


def stages(method: Method) -> dict[Phase, Callable[[Setup, State], State]]:
    """Those that this method can reach."""
    needed = {Phase.PROPOSED: (method.confirms, glance), Phase.DOUBTED: (method.checks, survey)}
    return {phase: stage for phase, (reached, stage) in needed.items() if reached}


def _is_dense(x: Vector) -> bool:
    return vectors.size(x) <= SMALL and not vectors.is_sharded(x)


def _with(state: State, inquiry: Any) -> State:
    return state.replace(monitor=state.monitor._replace(inquiry=inquiry))


def _norm(setup: Setup, state: State) -> jax.Array:
    g = setup.domain.reduced_gradient(state.x, state.g)
    order = setup.method.norm
    return (longest(g) if order == math.inf else vectors.norm(g, order)) / state.scale


def _counted(local: Local, *, products: Any, gradients: Any = 0, values: Any = 0) -> State:
    state, valued = local.state, local.setup.method.reads_values
    nfev = (state.nfev + valued * (products + gradients) + values).astype(jnp.int32)
    njev = (state.njev + local.price * products + gradients).astype(jnp.int32)
    entries = {"nfev": (True, nfev), "njev": (True, njev)}
    record = state.history and history.record(state.history, state.nit, **entries)
    return state.replace(nfev=nfev, njev=njev, history=record)


def _converged(setup: Setup, state: State, finding: Any) -> State:
    """The tolerance is widened to the gradient that was found to be good enough."""
    monitor, norm = state.monitor, _norm(setup, state)
    inquiry = monitor.inquiry._replace(finding=jnp.int32(finding))
    monitor = monitor._replace(inquiry=inquiry, loosened=jnp.where(inquiry.passed, 0, norm))
    status = jnp.full_like(state.status, Status.CONVERGED)
    return state.entering(Phase.SEARCH).replace(monitor=monitor, status=status)


def _tightened(setup: Setup, state: State) -> State:
    inquiry = state.monitor.inquiry
    tightened = jnp.where(inquiry.passed, _TIGHTER * _norm(setup, state), inquiry.tightened)
    return _with(state, inquiry._replace(tightened=tightened))


def _reviewed(local: Local, found: Survey) -> Inquiry:
    """Compare this survey with the last."""
    state, old = local.state, local.state.monitor.inquiry
    energy = found.energy * jax.lax.rsqrt(state.scale)
    doubt = jnp.maximum(local.setup.method.noise * abs(state.value), _NOISES * old.noise)
    gained = energy < _GAINED * old.energy
    paid = gained | (state.value < old.value - doubt)
    outward = dot(vectors.widen(state.x), found.d) > 0
    receded = gained & outward & (found.left > _NO_NEARER * old.left)
    each, more = _ROUTINE
    return old._replace(
        value=jnp.minimum(state.value, old.value),
        energy=jnp.where(paid, energy, old.energy),
        left=jnp.where(old.passed, found.left, old.left),
        fruitless=jnp.where(paid, 0, old.fruitless + 1),
        receding=jnp.where(old.passed, (old.receding + 1) * receded, old.receding),
        due_at=state.nit + each * vectors.size(state.x) + more,
    )


def _noise(local: Local, found: Survey, wanted: jax.Array) -> tuple[Any, Any, Any]:
    """Whether the rest is lost in noise, that noise, and the trials made."""
    none = jnp.bool_(False), jnp.zeros_like(local.state.scale)
    if not (local.setup.method.confirms and local.setup.method.reads_values):
        return *none, 0
    lost, level = InProgram().when(wanted, lambda *_: noise.is_lost(local, found), none)
    return lost, level, wanted * noise.TRIALS


def _escaped(state: State, escape: saddle.Escape) -> State:
    """The step is taken as a failed search's best is. The start's gradient may have been zero."""
    fall = escape.fall / state.scale
    slope = fall / abs(escape.step) / longest(state.direction.d) / vectors.size(state.x)
    monitor = state.monitor.with_new_hope()
    monitor = monitor._replace(
        start_norm=jnp.maximum(monitor.start_norm, slope),
        f_size=jnp.maximum(monitor.f_size, fall).astype(monitor.f_size.dtype),
        fallen=monitor.fallen + fall.astype(monitor.fallen.dtype),
    )
    return state.entering(Phase.SETTLE).replace(monitor=monitor)


def _rescaled(local: Local, state: State, found: Survey) -> State:
    inquiry = state.monitor.inquiry._replace(rescaled=jnp.bool_(True))
    return state.entering(Phase.ADOPT).replace(
        preconditioner=state.preconditioner._replace(factor=found.factor),
        line=state.line._replace(guess=noise.cautious(local, found.d)),
        monitor=state.monitor.with_new_hope()._replace(inquiry=inquiry),
    )


def _to_be_helped(state: State) -> State:
    return state.entering(Phase.LOOK).replace(
        pace=state.pace.in_need(), monitor=state.monitor.with_new_hope()
    )
