"""The iteration cut in two, for a caller that evaluates each accepted point in its own way.

optax's next gradient may come from a new batch, from projected parameters or from another
transformation, so the direction's update must wait for it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import flow, vectors
from jaxcg._base.status import Status
from jaxcg._base.vectors import Vector, dot, select
from jaxcg._iteration import iteration, scaling, stall
from jaxcg._iteration import trial as trials
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Phase, State
from jaxcg._problem.objective import Evaluation


class LineEnd(NamedTuple):
    """Where a search ended."""

    state: State
    step: jax.Array
    found: Evaluation  # unscaled
    slope: jax.Array
    gradients: jax.Array
    accepted: jax.Array
    going: jax.Array


def take_step(setup: Setup, state: State, x: Vector, found: Evaluation) -> State:
    """Arrive where `search_line` led, or wherever the caller went, with its unscaled evaluation."""

    def once(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        state, _ = carry
        scaled = _scaled(state, found)
        trial, step = trials.measure(setup, state, x, scaled)
        event = iteration.classify(setup, state, trial, step, scaled)
        state = iteration.arrive(setup, state, step, scaled, event)
        status = jnp.where(event.arrived, state.status, Status.NON_FINITE.value)
        again = (status == Status.RUNNING) & state.is_in(Phase.OUT_OF_RANGE)
        state = state.replace(status=status)
        rescale = functools.partial(scaling.rescale, setup)
        return flow.cond(again, rescale, lambda s: s.entering(Phase.SEARCH), state), again

    return flow.while_loop(lambda carry: carry[-1], once, (state, jnp.bool_(True)))[0]


def correct_slope(setup: Setup, state: State, g: Vector) -> State:
    """Where the direction was built from another vector than the gradient, which is `g`."""
    g, old = vectors.scale(state.scale, g), state.direction
    slope, g_g = dot(g, old.d), dot(g, g)
    keep = (slope < 0) | ~jnp.isfinite(g_g)
    d, slope, d_d = select(keep, (old.d, slope, old.d_d), (vectors.scale(-1, g), -g_g, g_g))
    line = state.line._replace(slope=slope, d_d=select(keep, state.line.d_d, g_g))
    return state.replace(
        direction=old._replace(d=d, slope=slope, d_d=d_d),
        line=line,
        search=setup.method.search.begin(line, state.search),
    )


def search_line(setup: Setup, state: State, here: Evaluation) -> LineEnd:
    """Search until a step is accepted or settled for, but do not take it."""
    going = (state.status == Status.RUNNING) & (state.line.slope < 0)
    state = trials.probe(setup, select(going, state, _afresh(setup, state)))

    def once(last: LineEnd) -> LineEnd:
        state = trials.restrain(setup, last.state)
        point = trials.place(setup, state)
        found = setup.objective.evaluate(point)
        trial, step = trials.measure(setup, state, point, _scaled(state, found))
        new, searching = trials.observe(setup, state, trial), state.is_in(Phase.SEARCH)
        failed = searching & new.search.failed
        return LineEnd(
            state=select(failed, stall.settle(setup, new.entering(Phase.FAILED)), new),
            step=step.it.step,
            found=jax.tree.map(lambda new, old: new.astype(old.dtype), found, here),
            slope=trial.slope,
            gradients=last.gradients + 1,
            accepted=new.search.accepted,
            going=searching & ~new.search.accepted,
        )

    start = LineEnd(
        state=state,
        step=jnp.zeros_like(state.line.slope),
        found=here,
        slope=state.line.slope,
        gradients=jnp.int32(0),
        accepted=jnp.bool_(False),
        going=going,
    )
    end = flow.while_loop(lambda end: end.going, once, start)
    # The accepted point is counted when the caller arrives there.
    return end._replace(
        state=end.state.replace(njev=state.njev + jnp.maximum(end.gradients - 1, 0))
    )


def _afresh(setup: Setup, state: State) -> State:
    """The caller goes on where a run would have ended, and its next point is a new start."""
    one = jnp.ones_like(state.scale)
    return state.entering(Phase.START).replace(
        scale=one, next_scale=one, search=setup.method.search.begin(state.line, None)
    )


def _scaled(state: State, found: Evaluation) -> Evaluation:
    return found._replace(g=vectors.scale(state.next_scale, found.g))
