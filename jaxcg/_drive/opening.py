"""The state with which a call opens: a new one, or an earlier one made ready to go on."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import flow, vectors
from jaxcg._base.checks import NEVER, is_traced
from jaxcg._base.status import Status
from jaxcg._base.vectors import Vector
from jaxcg._drive import memory_plan
from jaxcg._drive.job import Job
from jaxcg._drive.memory_plan import MemoryPlan
from jaxcg._iteration import history as histories
from jaxcg._iteration.progress import Probe, Progress
from jaxcg._iteration.setup import Limits, Setup
from jaxcg._iteration.state import COUNTERS, Estimate, Phase, Signature, State, initial_state
from jaxcg._precondition.learned.candidates import NO_PARTS, traceable
from jaxcg._problem.objective import Evaluation
from jaxcg.rules._describe import describe


def begin(job: Job, x0: Vector, plan: MemoryPlan | None = None, *, on_host: bool) -> State:
    """With no `plan` the state will grow as it needs, its history too."""
    length = job.history_length and (job.history_length if plan else histories.room_for(0))
    static: dict[str, Any] = {"history_length": length, "plan": plan or MemoryPlan()}
    if on_host:
        return job.host.call(_start, job.setup, x0, **static)
    return job.call(_start, flow.vary(x0, job.setup.objective.axes), **static)


def resume(job: Job, x: Vector, state: Any, *, on_host: bool) -> tuple[Job, State]:
    """A copy of the user's state, and the job with its limits counted from there."""
    if not isinstance(state, State):
        raise TypeError(f"state must be an earlier result.state, not a {type(state).__name__}.")
    if state.nit.ndim:
        raise ValueError("state holds a batch of runs: continue it under jax.vmap.")
    wanted = signature(job.setup, x)
    bounds = {"bounds": dict(wanted)["bounds"]}  # they may come and go
    check_signature("state", tuple((dict(state.signature) | bounds).items()), wanted)
    state = state.replace(signature=wanted)
    if state.learned and not on_host:
        state = state.replace(learned=NO_PARTS | traceable(state.learned))
    length = job.history_length
    if length and not is_traced(state.nit):
        length += int(state.nit)
    elif length and state.history is not None:
        length += len(state.history.fun) - 1
    elif length:
        raise ValueError("Under tracing, history=True can continue only a run that had it too.")
    job = dataclasses.replace(job, history_length=histories.check_length(length))
    if length and on_host:
        length = histories.room_for(int(state.nit))
        state = state.replace(history=state.history and histories.resized(state.history, length))
    call = (
        functools.partial(job.host.call, reopen, job.setup)
        if on_host
        else functools.partial(job.call, reopen)
    )
    limits, state = call(state, history_length=length)
    return job.with_limits(**limits._asdict()), state


def signature(setup: Setup, x: Vector) -> Signature:
    """What a state must share with the call that continues it."""
    settings = {
        "shape and dtype of x0": setup.method.bundled or describe_types(x),
        "memory": "0",
        "rule": describe(setup.method.rule),
        "line search": describe(setup.method.search.settings),
        "preconditioner": "none",
        "bounds": "none",
        "aux": describe_types(setup.objective.aux_types()[1]),
    }
    return tuple((settings | setup.preconditioner.settings() | setup.domain.settings()).items())


def describe_types(leaves: Any) -> str:
    return ", ".join(f"{leaf.dtype}{list(leaf.shape)}" for leaf in leaves) or "none"


def check_signature(source: str, found: Signature, wanted: Signature) -> None:
    theirs, ours = dict(found), dict(wanted)
    for name in ours | theirs:
        if (its := theirs.get(name, "none")) != (own := ours.get(name, "none")):
            raise ValueError(
                f"{source} belongs to another problem. Its {name} is {its:.200}, but this call's "
                f"is {own:.200}."
            )


def _start(setup: Setup, x0: Vector, *, history_length: int, plan: MemoryPlan) -> State:
    objective = setup.objective
    state = initial_state(setup, x0, objective.value_dtype, objective.aux_types()[1])
    own = state.aux[: len(state.aux) - len(objective.carry)]
    state = state.replace(aux=(*own, *map(jnp.copy, objective.carry)))
    state = _with_history(state.replace(signature=signature(setup, x0)), history_length)
    return flow.vary(memory_plan.enlarged(setup, state, plan=plan))


def _with_history(state: State, length: int) -> State:
    if not length:
        return state.replace(history=None)
    history = state.history or histories.empty(state.scale.dtype, state.value.dtype)
    return state.replace(history=histories.padded(histories.extend(history, length), state.nit))


def reopen(setup: Setup, state: State, *, history_length: int) -> tuple[Limits, State]:
    """The limits counted from a state, and a copy of it that can go on under this setup."""
    state = _with_history(
        jax.tree.map(jnp.copy, memory_plan.recovered(setup, _revalidate(setup, state))),
        history_length,
    )

    def shifted(name: str) -> jax.Array:
        count = getattr(state, name)
        return count + jnp.minimum(getattr(setup.limits, name), NEVER - count)

    return setup.limits._replace(**{name: shifted(name) for name in COUNTERS}), state


def _revalidate(setup: Setup, state: State) -> State:
    """This call may have other arguments, bounds or tolerances.

    A paused run continues as it was, if x still evaluates as it did. Otherwise the loop first
    evaluates x again. Neither repeat is counted.
    """
    method, point = setup.method, setup.domain.flat.project(state.x)
    found = setup.at(state).evaluate(point, state.scale, with_value=method.reads_values)
    ended = (state.status != Status.RUNNING) | _is_stale(setup, state, point, found)
    # The check that was due may belong to another tolerance.
    ended |= state.is_in(Phase.CHECK) & (not method.confirms)
    again, estimate = ended, state.estimate
    if not method.interpolates and estimate is not None:
        again, estimate = ended | state.is_estimate, None
    elif method.interpolates and estimate is None:
        estimate = Estimate.initial(state.scale.dtype)
    phase = jnp.where(state.status == Status.NON_FINITE, Phase.START.value, Phase.REFRESH.value)
    progress = Progress.initial(state.scale.dtype, state.value.dtype, point, setup)
    due_at = progress.termination.due_at
    termination = progress.termination._replace(
        due_at=due_at + jnp.minimum(state.nit, NEVER - due_at),
        inverted=state.progress.termination.inverted,
    )
    # A state that had room for a check keeps it, so that its structure does not change in a loop.
    old = state.progress
    if old.termination.probe is None and method.checks:
        old = old._replace(termination=termination)
    elif old.termination.probe is not None:
        termination = termination._replace(probe=Probe.initial(state.scale.dtype, point))
    progress = progress._replace(
        termination=termination,
        decrease=state.progress.decrease,
        rate=state.progress.rate,
        start_norm=state.progress.start_norm,
        start_size=state.progress.start_size,
        f_size=state.progress.f_size,
        x_size=state.progress.x_size,
        record_value=state.value,
        record_g_g=state.direction.g_g,
    )
    return state.replace(
        next_scale=jnp.where(again, state.scale, state.next_scale),
        aux=found.aux,
        estimate=estimate,
        progress=vectors.select(ended, progress, old),
        phase=jnp.where(again, phase, state.phase).astype(jnp.int32),
        status=jnp.full_like(state.status, Status.RUNNING),
        nfev=state.nfev - (ended & method.reads_values),
        njev=state.njev - ended,
    )


def _is_stale(setup: Setup, state: State, point: Vector, found: Evaluation) -> jax.Array:
    """Whether the state's evaluation is not, to rounding, this problem's at `point`."""
    size = jnp.maximum(vectors.max_abs(state.g), state.progress.start_norm * state.scale)
    same = abs(found.value - state.value) <= setup.method.noise * abs(state.value)
    same &= vectors.max_abs(vectors.subtract(found.g, state.g)) <= setup.method.noise * size
    same |= state.is_estimate  # it is replaced before anything rests on it
    return ~(same & (vectors.max_abs(vectors.subtract(point, state.x)) == 0))
