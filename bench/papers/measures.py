"""Costs of runs, and the summaries that turn a paper's words into a figure."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bench.papers.experiment import Costs, Results, Run
from bench.profiles import performance_ratios

AREA = (
    "A profile's area is its mean height from ratio 1 to 16, on a log scale: 1 for a method that "
    "is always the best. A method counts as better if its area is larger."
)

MEASURES: dict[str, Callable[[Run], float]] = {
    "iterations": lambda run: run.iterations,
    "values": lambda run: run.nf,
    "gradients": lambda run: run.ng,
    "values + 3 gradients": lambda run: run.nf + 3 * run.ng,
    "values + 5 gradients": lambda run: run.nf + 5 * run.ng,
}


def costs(results: Results, methods: Sequence[str], measure: str) -> Costs:
    """A column for each of `methods` that was run, with inf where it failed."""
    cost = MEASURES[measure]
    return {
        method: [cost(runs[method]) if runs[method].solved else math.inf for runs in rows]
        for method in methods
        if (rows := results.values()) and all(method in runs for runs in rows)
    }


def areas(columns: Costs) -> dict[str, float]:
    """Each method's profile area (see `AREA`), the best first."""
    area = {
        method: float(np.mean(np.clip(1 - np.log2(ratios) / 4, 0, 1)))
        for method, ratios in performance_ratios(columns).items()
    }
    return dict(sorted(area.items(), key=lambda item: -item[1]))


def leads(method: str, columns: Costs) -> bool:
    """Whether `method` has a larger area than every other."""
    area = areas(columns)
    return all(area[method] > value for other, value in area.items() if other != method)


def ranking(columns: Costs, first: int | None = None) -> str:
    """The methods from best to worst, each with its area and the count that it solved."""
    return ", ".join(
        f"{method} {area:.2f} ({np.isfinite(columns[method]).sum()} solved)"
        for method, area in list(areas(columns).items())[:first]
    )
