"""What to do when a search fails or progress stalls: see whether rounding has taken over.

The solver evaluates the gradient a few hundred rounding units away from x. That shows its noise:
how much it changes from one representable x to the next. A gradient within a few times that is as
small as it can be made, which under the default tolerance proposes a stop.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.status import Status, first_of, is_among
from jaxcg._base.vectors import Vector
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Phase, State
from jaxcg._problem.objective import Evaluation

# All tuned.
_UNITS = 1024  # rounding units in the perturbation,
_LINEAR = 0.25  # but at most this share of the root of eps, where the gradient is still linear
_NOISES = 32  # the most that a converged gradient may measure, in units of its noise
_CHECKS = 12  # checks without progress before the solver gives up
_LINGERING = 1  # and before a small run is rescaled
_FAILURES = 5  # failed searches in a row
_ADRIFT = 1e-3  # a gradient still above this share of the start's is on no floor


def settle(setup: Setup, state: State) -> State:
    """Have the best point of a search that gave up evaluated, to start afresh from there."""
    monitor, search, failed = state.monitor, state.search, state.is_in(Phase.FAILED)
    gained = search.best_change < -state.line.noise
    monitor = monitor._replace(
        failures=monitor.failures + failed,
        hopeless=monitor.hopeless | (failed & state.line.restart & ~gained),
        unchecked=monitor.unchecked | failed,
        unbounded=monitor.unbounded | ~failed,
    )
    search = search._replace(step=search.best_step)
    return state.entering(Phase.SETTLE).replace(monitor=monitor, search=search)


def check(setup: Setup, state: State) -> State:
    setup = setup.at(state)
    point = perturb(setup, state)
    found = setup.evaluate(point, state.scale, with_value=setup.method.reads_values)
    return judge(setup, state, found)


def _units(eps: float) -> float:
    return min(_UNITS, _LINEAR / math.sqrt(eps))


def perturb(setup: Setup, state: State) -> Vector:
    """The point at which to measure the noise. It is uphill, which leads away from a kink."""
    # An entry near zero has finer units, but those of its larger neighbours still round into g.
    least = jnp.minimum(state.monitor.x_size, 1)

    def leaf(x: jax.Array, g: jax.Array) -> jax.Array:
        unit = jnp.maximum(abs(x), least.astype(abs(x).dtype)) * float(jnp.finfo(x.dtype).eps)
        step = _units(setup.method.eps) * unit
        if setup.limits.max_step is not None:
            step = jnp.minimum(step, setup.limits.max_step)
        return x + (step * jnp.sign(g)).astype(x.dtype)

    g = setup.domain.reduced_gradient(state.x, state.g)
    return setup.domain.project(tuple(map(leaf, state.x, g)))


def _shift(setup: Setup, state: State, found: Evaluation) -> jax.Array:
    """On a manifold the gradient's normal part rounds into the rest, even if f is linear."""
    domain, x, g = setup.domain, state.x, state.g
    shifts = [vectors.subtract(found.g, g)]
    if domain.is_curved:
        shifts.append(domain.bend(x, g, vectors.subtract(perturb(setup, state), x), shifts[0]))
    sizes = (vectors.norm(domain.tangent(x, g, shift), setup.method.norm) for shift in shifts)
    return functools.reduce(jnp.maximum, sizes)


def judge(setup: Setup, state: State, found: Evaluation) -> State:
    """End the run or go on, given the evaluation at `perturb`'s point."""
    method, monitor, x = setup.method, state.monitor, state.x
    x_size = vectors.max_abs(x)
    g = setup.domain.reduced_gradient(x, state.g)
    norm = vectors.norm(g, method.norm) / state.scale
    noise = _shift(setup, state, found) / state.scale / _units(method.eps)
    noise = jnp.where(jnp.isfinite(noise), noise, 0)

    stuck = monitor.stalled_checks + 1 >= _CHECKS
    last = monitor.hopeless | (monitor.failures >= _FAILURES) | stuck
    # Ask for much at first, and for less each time that going on brings nothing.
    noises = jnp.where(last, _NOISES, jnp.minimum(2 << monitor.stalled_checks, _NOISES))
    level = noises.astype(noise.dtype) * noise
    # Far out on an endless slope the noise is large, but that is no minimum.
    low = state.value < monitor.far_below(method.eps, power=1)
    adrift = low & (norm > _ADRIFT * monitor.start_norm)
    at_floor = (norm <= level) & ~adrift
    long_at_floor = at_floor & (monitor.stalled_checks >= _CHECKS // 2)
    rounding = long_at_floor | (last & (norm <= _NOISES * level))
    status = first_of(
        (~jnp.isfinite(x_size), Status.NON_FINITE),
        (last & adrift, Status.UNBOUNDED),
        (rounding & ~adrift, Status.PRECISION_LIMIT),
        (last & (monitor.failures > 0), Status.LINE_SEARCH_FAILED),
        # A stall with a gradient far above its noise is the rule's doing, and may yet end.
        (last & (norm <= _NOISES**2 * level), Status.PRECISION_LIMIT),
    )
    monitor = monitor._replace(
        x_size=jnp.maximum(monitor.x_size, x_size),
        idle_steps=jnp.zeros_like(monitor.idle_steps),
        unchecked=jnp.zeros_like(monitor.unchecked),
        stalled_checks=jnp.minimum(monitor.stalled_checks + 1, _CHECKS),
    )
    phase: Any = Phase.SEARCH
    if method.checks:  # the curvature has the last word
        stuck_here = is_among(status, Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED)
        going, proposed = stuck_here | (status == Status.RUNNING), at_floor & method.confirms
        lingers = method.rescales and state.monitor.stalled_checks == _LINGERING
        phase = first_of(
            (stuck_here | (going & (proposed | lingers)), Phase.CHECK), otherwise=phase
        )
        ending = first_of(
            (proposed, Status.PRECISION_LIMIT),
            (stuck_here, status),
            otherwise=monitor.termination.ending,
        )
        monitor = monitor.proposing(passed=jnp.bool_(False), ending=ending)
        status = first_of((going, Status.RUNNING), otherwise=status)
    # Interpolated steps never fail, so they could hide for ever that the run is stuck.
    estimate = state.estimate and state.estimate._replace(allowed=state.estimate.allowed & ~stuck)
    return state.replace(
        phase=jnp.int32(phase),
        estimate=estimate,
        monitor=monitor,
        status=status,
        nfev=state.nfev + method.reads_values,
        njev=state.njev + 1,
    )
