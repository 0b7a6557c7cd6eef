"""The solvers of bench.peers, and jaxcg's optimizer in optax's loop under the name "optax/RULE"."""

from typing import Any

import jaxcg
from bench import peers
from bench.peers import compiled, ours

OURS = ("auto", "sdycg")
ALL = (*OURS, *peers.HOST_PEERS, *peers.JAX_PEERS)


def build(name: str, objective: peers.Objective, **keywords: Any) -> peers.Solve:
    """The keywords are for jaxcg alone."""
    if name.startswith("optax/"):
        optimizer = jaxcg.optimizer(**(keywords | ours.parse(name.removeprefix("optax/"))))
        return compiled.optax_loop(objective, optimizer)
    return peers.build(name, objective, **({} if name in peers.PEERS else keywords))


def build_lean(name: str, objective: peers.Objective, **keywords: Any) -> peers.Solve:
    """To measure the iteration itself, on problems that a preconditioner would end at once."""
    return build(name, objective, preconditioner=False, **keywords)


def counts(outcome: peers.Outcome) -> dict[str, int]:
    return {name: int(getattr(outcome, name)) for name in ("values", "gradients", "iterations")}
