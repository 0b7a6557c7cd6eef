"""The help that a slow run takes up, and the setup under which it then goes on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._drive import auto
from jaxcg._drive.auto import Room
from jaxcg._iteration.pace import Pace
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import Phase, State
from jaxcg._precondition.base import Identity
from jaxcg._precondition.learned.choice import Kind, Learned, Trimmed
from jaxcg._precondition.quasi_newton import Capacity, Pairs, QuasiNewton


class Aid(NamedTuple):
    learned: Learned
    pairs: Pairs | None  # quasi-Newton memory that the run did not start with

    @classmethod
    def blank(cls, x: Vector, room: Room) -> "Aid":
        learned = Learned.absent()
        if room.scales:
            learned = Learned.blank(x, grids=room.grids, width=room.width)
        return cls(learned=learned, pairs=empty_pairs(x, room.memory))

    @property
    def room(self) -> Room:
        memory = 0 if self.pairs is None else self.pairs.capacity
        return Room(
            scales=bool(self.learned.weights),
            grids=self.learned.grids,
            width=self.learned.width,
            memory=memory,
        )


def empty_pairs(x: Vector, memory: Capacity) -> Pairs | None:
    return QuasiNewton(inner=Identity(), capacity=memory).init(x) if memory else None


def trim(state: State) -> State:
    """On the host, which keeps only the parts that are in use."""
    if state.aid is None:
        return state
    learned = state.aid.learned
    return state.replace(aid=state.aid._replace(learned=learned.trimmed(Kind(int(learned.kind)))))


def enter(setup: Setup, state: State, *, trimmed: bool = False) -> tuple[Setup, State]:
    """What the core runs on, once the state has an aid."""
    aid: Aid = state.aid
    inner = state.replace(aid=None, preconditioner=aid.pairs or state.preconditioner)
    learned = Trimmed(**vars(aid.learned)) if trimmed else aid.learned
    return auto.aided(setup, learned, aid.room.memory), inner


def leave(inner: State, aid: Aid) -> State:
    """The reverse of `enter`."""
    if aid.pairs is None:
        return inner.replace(aid=aid)
    return inner.replace(aid=aid._replace(pairs=inner.preconditioner), preconditioner=None)


def enlarge(state: State, room: Room) -> State:
    """With all the parts that there is room for. Those that it has already are kept."""
    blank, old = Aid.blank(state.x, room), state.aid
    if old is None:
        return state.replace(aid=blank)
    parts = {name: getattr(blank.learned, name) for name in _absent(old.learned)}
    return state.replace(
        aid=Aid(learned=old.learned.replace(**parts), pairs=old.pairs or blank.pairs)
    )


def reduce(state: State, like: Aid | None) -> State:
    """With only the parts that `like` has."""
    if like is None:
        return state.replace(aid=None)
    learned = state.aid.learned.replace(
        **{name: getattr(like.learned, name) for name in _absent(like.learned)}
    )
    return state.replace(aid=Aid(learned=learned, pairs=like.pairs and state.aid.pairs))


def _absent(learned: Learned) -> list[str]:
    return [name for name, part in vars(learned).items() if not jax.tree.leaves(part)]


def recover(setup: Setup, state: State) -> State:
    """Where help in use was dropped, or is no longer wanted, start afresh without it."""
    method, dtype = setup.method, state.scale.dtype
    if state.pace is None:
        return state.replace(pace=Pace.initial(dtype) if method.looks else None)
    if not method.looks:
        state = state.replace(aid=None)
    room, taken = Room() if state.aid is None else state.aid.room, state.pace.taken
    needs: list[tuple[Any, Any]] = [
        (taken.kind != Kind.NONE, room.scales and method.learns),
        (taken.kind == Kind.MULTILEVEL, room.grids),
        (taken.kind == Kind.BANDED, room.width),
        (taken.memory != 0, room.memory),
    ]
    lost = jnp.any(jnp.array([needed & (not held) for needed, held in needs]))
    urgent = Pace.initial(dtype)._replace(  # it looks again at once
        fall=state.pace.fall,
        mark_g_g=jnp.zeros_like(state.scale),  # so that no progress shows
        review_at=state.njev,
        look_at=state.njev,
    )
    pace, phase = vectors.select(
        lost, (urgent, jnp.int32(Phase.RESCALE)), (state.pace, state.phase)
    )
    return state.replace(pace=pace if method.looks else None, phase=phase)
