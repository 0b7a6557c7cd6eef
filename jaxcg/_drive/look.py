"""A look at a slow run, which decides what help it goes on with.

- Memory is added first, if there is room for it, since that needs no measuring.
- Without a preconditioner, one is measured, and adopted if it wins a race against the run's pace.
- With one, it is measured afresh, unless f has proved quadratic since. But if the run converges
  more slowly than it did before, plain CG is first given the race, and if f falls more slowly too
  it is dropped.

A scaling that a refused stop has left is needed: it is measured afresh, but never dropped.

A look that changes nothing leaves the iteration as it was, and the next comes much later.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import NEVER
from jaxcg._base.status import first_of
from jaxcg._base.vectors import Vector, select
from jaxcg._curvature.operator import has_forward_mode
from jaxcg._drive.aid import Aid, empty_pairs
from jaxcg._drive.auto import Room
from jaxcg._drive.control import Control
from jaxcg._drive.measuring import Found, Gradient, Measurer, most_products
from jaxcg._iteration.pace import Pace
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Estimate, Phase, State
from jaxcg._precondition.learned import trial_pcg
from jaxcg._precondition.learned.choice import Kind, Learned
from jaxcg._precondition.quasi_newton import Capacity
from jaxcg._problem.domains.base import Domain

# All tuned.
_LEAST_WAIT = 10  # gradients from a change to the next look; that look's cost, if it is more
_WAIT_SHARE = 3  # or the gradients since help was taken up, over this
_AFTER_NONE = 3  # without a change the run first grows by this factor
_REGRESSED = 0.5  # help has failed if f falls at less than this share of its old pace,
_FLATTER = 0.1  # unless g.g has come down to this share
_SHALLOW, _DEEP = 3, 5  # each level between these is evidence, and halves the pace to be beaten
_DRIFT = 0.01  # a measurement stands until the run has drifted so far
_BURST = 2  # plain CG must beat this multiple of it: any change of metric brings a burst
_SPARE = 4  # evaluations that a look must leave, to go on from it

_BULKY = "x", "g", "aux", "direction", "preconditioner", "history", "aid"


class _Outlook(NamedTuple):
    """What the state says before anything is measured."""

    products: Any  # that the limits allow
    widest: Any  # band that is worth its products
    helped: Any  # by a learned preconditioner
    doubtful: Any  # of that
    regressed: Any
    current: Any  # the Hessian is as it was when that was measured
    needed: Any
    has_memory: Any
    fall: Any


class _Verdict(NamedTuple):
    changed: Any
    kind: Any
    regressed: Any
    confirmed: Any
    first_step: Any
    values: Any
    gradients: Any


def look(
    control: Control, setup: Setup, state: State, room: Room, gradient: Gradient | None = None
) -> State:
    """The host gives `gradient` if it evaluates f. A room that cannot grow is the state's own."""
    setup = setup.at(state)
    if gradient is None and not has_forward_mode(setup.objective, state.x):

        def gradient(point: Vector) -> Vector:
            return control.call(_gradient, setup, point, state.scale)

    learns = room.scales and setup.method.learns
    price, aid = 2 if gradient is None else 1, state.aid
    scalars = state.replace(**dict.fromkeys(_BULKY))  # a compiled function would copy the rest
    outlook = control.read(control.call(_assess, setup, scalars, price=price))
    memory = room.memory if aid is None or aid.pairs is None else aid.room.memory
    measures = (outlook.products >= most_products(state.x)) & ~outlook.regressed
    measures &= outlook.doubtful | ~outlook.current
    measures &= (outlook.has_memory | (not memory)) & learns

    def measure(control: Control, found: Found) -> Found:
        measurer = Measurer.at(control, setup, state, room, gradient)
        found = control.when(
            ~outlook.doubtful, lambda c, f: measurer.learn(c, f, outlook.widest), found
        )
        races = outlook.doubtful | (~outlook.helped & (found.kind != Kind.NONE))
        rival = outlook.fall / (1 << (found.depth.clip(_SHALLOW, _DEEP) - _SHALLOW))
        rival *= 1 + (_BURST - 1) * outlook.doubtful
        return control.when(races, lambda c, f: measurer.race(c, f, rival), found)

    found = Found.at_first(aid.learned if aid else Learned.absent(), state.line.guess)
    if learns:
        found = control.when(measures, measure, found)
    renewed = measures & outlook.helped & ~outlook.doubtful
    evaluations = found.products + measures * np.int32(gradient is not None)
    verdict = _Verdict(
        changed=found.won | renewed | outlook.regressed,
        kind=found.kind,
        regressed=outlook.regressed,
        confirmed=measures & outlook.doubtful & ~found.won,
        first_step=found.first_step,
        values=evaluations,
        gradients=price * evaluations,
    )
    scalars = control.call(_decide, scalars, verdict, memory=memory)
    learned, pairs = found.learned.replace(kind=scalars.pace.taken.kind + 0), aid and aid.pairs
    if room.grows:  # so it is on the host, which keeps only what is used
        learned = learned.trimmed(Kind(int(learned.kind)))
        pairs = pairs or control.call(empty_pairs, state.x, memory=memory)
    aid = Aid(learned=learned, pairs=pairs) if learned.weights or pairs or not room.grows else None
    return scalars.replace(**({name: getattr(state, name) for name in _BULKY} | {"aid": aid}))


def _gradient(setup: Setup, x: Vector, scale: jax.Array) -> Vector:
    return setup.objective.evaluate(x, scale).g


def _assess(setup: Setup, state: State, *, price: int) -> _Outlook:
    pace, taken, limits = state.pace, state.pace.taken, setup.limits
    left = jnp.minimum(limits.njev - state.njev, limits.nfev - state.nfev)
    products, helped = (left - _SPARE) // price, taken.kind != Kind.NONE
    on_trial = helped & ~taken.needed
    slower = pace.fallen < _REGRESSED * taken.fall * (state.njev - taken.njev)
    return _Outlook(
        products=products,
        # A band may cost as much as the run has so far, so at worst it doubles the cost.
        widest=(jnp.minimum(state.njev // price, products - 1 - trial_pcg.STEPS) - 1) // 2,
        helped=helped,
        needed=taken.needed,
        doubtful=on_trial & (pace.rate < taken.rate) & ~taken.confirmed,
        regressed=on_trial & slower & (pace.least_g_g > _FLATTER * taken.g_g),
        # In a domain the measurement also depends on which variables are free.
        current=helped & (pace.drift < _DRIFT) & (type(setup.domain) is Domain),
        has_memory=taken.memory != 0,
        fall=pace.fall,
    )


def _decide(state: State, verdict: _Verdict, *, memory: Capacity) -> State:
    """Count the work, and go on: afresh if anything has changed, and else as if from no look."""
    pace: Pace = state.pace
    njev, old, changed = (
        (state.njev + verdict.gradients).astype(jnp.int32),
        pace.taken,
        verdict.changed,
    )
    pairs = jnp.int32(-1 if memory == "all" else memory)
    restart, unhelped = changed | (old.memory != pairs), old.kind == Kind.NONE

    unaided = old._replace(njev=njev, fall=pace.fall, g_g=pace.least_g_g, rate=pace.rate)
    taken = select(unhelped, unaided, old)._replace(
        kind=jnp.where(changed, verdict.kind, old.kind), memory=pairs, confirmed=verdict.confirmed
    )
    wait = jnp.maximum(
        jnp.maximum(njev - state.njev, (njev - taken.njev) // _WAIT_SHARE), _LEAST_WAIT
    )
    later = _AFTER_NONE * jnp.minimum(njev, NEVER // _AFTER_NONE)
    # Plain CG may have beaten only a stale measurement, so that change too is soon looked at.
    look_at = jnp.where(changed & ~verdict.regressed, njev + wait, later)
    # Once the help has held its own, it is measured afresh at once.
    pace = pace._replace(
        fallen=jnp.where(unhelped, 0, pace.fallen),
        drift=jnp.where(changed, 0, pace.drift),
        taken=taken,
        slow=taken.confirmed,
    )
    blank = Estimate.initial(state.scale.dtype)
    return state.replace(
        pace=pace.after_look(njev, look_at, restart=restart),
        estimate=state.estimate and select(restart, blank, state.estimate),
        line=state.line._replace(guess=jnp.where(changed, verdict.first_step, state.line.guess)),
        monitor=select(restart, state.monitor.without_records(), state.monitor),
        phase=first_of((restart, Phase.ADOPT), (pace.slow, Phase.LOOK), otherwise=Phase.SEARCH),
        nfev=(state.nfev + verdict.values).astype(jnp.int32),
        njev=njev,
    )
