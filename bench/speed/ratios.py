"""The arithmetic behind the report's figures."""

from collections.abc import Mapping
from typing import NamedTuple

from bench.peers import PEERS
from bench.store import Record
from bench.tables import measured


class SpeedUp(NamedTuple):
    peer: str
    ratio: float
    at_least: bool  # that peer was cut off, so the true ratio is larger

    def __str__(self) -> str:
        return measured(self.ratio, at_least=self.at_least)


def speed_up(entries: Mapping[str, Record], ours: str = "auto") -> SpeedUp | None:
    """Over the fastest peer that did not fail. None if there is none, or if ours did not solve."""
    rivals = [name for name in entries if name in PEERS and entries[name]["end"] != "failed"]
    if not rivals or ours not in entries or entries[ours]["end"] != "solved":
        return None
    peer = min(rivals, key=lambda name: entries[name]["seconds"])
    ratio = entries[peer]["seconds"] / entries[ours]["seconds"]
    return SpeedUp(peer, ratio, entries[peer]["end"] == "cut off")


def axpys_outside_objective(entry: Record, units: Mapping[str, float]) -> float:
    """For each iteration."""
    return (entry["seconds"] - evaluating(entry, units)) / entry["iterations"] / units["axpy"]


def evaluating(entry: Record, units: Mapping[str, float]) -> float:
    """The seconds of a run's evaluations. Each gradient has a value, and the others come alone."""
    alone = max(entry["values"] - entry["gradients"], 0)
    return entry["gradients"] * units["value_and_gradient"] + alone * units["value"]


def batch_rival(entries: Mapping[str, Record], ours: str = "auto") -> str | None:
    """The fastest peer that solves as many as ours; failing that, the one that solves most."""
    rivals = [name for name in entries if name in PEERS]
    if not rivals or ours not in entries:
        return None

    def rank(name: str) -> tuple[int, float]:
        return -min(entries[name]["solved"], entries[ours]["solved"]), entries[name]["seconds"]

    return min(rivals, key=rank)
