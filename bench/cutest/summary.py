"""The short tables of docs/robustness.md."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bench.cutest import problems, report
from bench.cutest.report import Runs
from bench.peers import LABELS, LEAN, SMALL
from bench.store import RESULTS, Record, Store
from bench.tables import cell, geometric_mean, table

_LOOSER = 100  # times the tolerance


class Part(NamedTuple):
    """Some of the problems, and the runs of each solver that has run them all."""

    size: int
    runs: dict[str, Runs]

    def solved(self, solver: str) -> int:
        return sum(report.cost(record) < math.inf for record in self.runs[solver].values())

    def cost(self, solver: str, reference: str) -> float | None:
        return report.cost_ratio(self.runs[solver], self.runs[reference])


def part(
    mode: str, variant: str = "standard", keep: Callable[[Record], bool] = lambda _: True
) -> Part:
    catalogue = problems.catalogue("bounded" if mode == "bounded" else "unconstrained", RESULTS)
    entries = list(filter(keep, problems.included(catalogue, mode, variant)))
    store = Store(RESULTS / f"cutest_{mode}.jsonl", key=("problem", "solver", "variant"))
    runs = report.by_solver(entries, list(store.records().values()), variant)
    return Part(len(entries), {name: r for name, r in runs.items() if len(r) == len(entries)})


def by_size(mode: str) -> tuple[Part, Part]:
    return part(mode, keep=lambda e: e["n"] <= SMALL), part(mode, keep=lambda e: e["n"] > SMALL)


def _compare(parts: dict[str, Part], reference: str) -> str:
    """Each cell is the number solved, and in brackets the cost."""
    solvers = {name for found in parts.values() for name in found.runs}

    def share(name: str) -> tuple[float, str]:
        ran = [found for found in parts.values() if name in found.runs]
        return -2 if name == "auto" else -sum(p.solved(name) for p in ran) / sum(
            p.size for p in ran
        ), name

    def entry(name: str, found: Part) -> str | None:
        ran = name in found.runs
        return f"{found.solved(name)} ({cell(found.cost(name, reference))})" if ran else None

    rows = ([LABELS[s], *(entry(s, p) for p in parts.values())] for s in sorted(solvers, key=share))
    return table(["Solved (cost)", *(f"{title}: {p.size}" for title, p in parts.items())], rows)


def _standard(mode: str, reference: str) -> str:
    small, large = by_size(mode)
    held_out = part(mode, keep=lambda entry: entry["half"] == "held-out")
    parts = {f"Up to {SMALL} unknowns": small, f"Over {SMALL}": large, "All": part(mode)}
    return _compare(parts | ({"Held out": held_out} if mode == "float64" else {}), reference)


def _early_stops(mode: str) -> str:
    found = part(mode)

    def near(name: str) -> int:
        return sum(
            r.get("g", math.inf) <= _LOOSER * problems.GTOL for r in found.runs[name].values()
        )

    counts = "; ".join(f"{LABELS[name]} {near(name)}" for name in ("auto", "scipy_lbfgsb"))
    return f"Runs that end within {_LOOSER} times the tolerance: {counts}."


def _variants() -> str:
    titles = {"moved": "Moved starts", "small": "f times 1e-6", "large": "f times 1e6"}
    return _compare({title: part("float64", name) for name, title in titles.items()}, "cg_descent")


def _unhelped() -> str:
    """The large problems that `auto` solves no more cheaply than the lean solver, which does."""
    runs = by_size("float64")[1].runs
    pairs = {
        name: (report.cost(r), report.cost(runs[LEAN][name])) for name, r in runs["auto"].items()
    }
    shares = {name: a / b for name, (a, b) in pairs.items() if b <= a < math.inf}
    worst = max(shares, key=shares.__getitem__)
    row = [len(shares), geometric_mean(shares.values()), f"{cell(shares[worst])} ({worst})"]
    header = [f"CUTEst problems of over {SMALL} unknowns on which it saves nothing"]
    return table([*header, "Cost over the lean solver's", "At worst"], [row])


def _float32() -> str:
    return report.closeness(part("float32").runs)


def _faults() -> str:
    modes = {"float64": problems.VARIANTS, "bounded": ["standard"]}
    found = [part(mode, variant).runs for mode, variants in modes.items() for variant in variants]
    runs = [r for p in found for name in p if name.startswith("auto") for r in p[name].values()]
    audit = Store(RESULTS / "cutest_audit.jsonl", key=("problem", "solver", "variant")).records()
    rows = (
        [title, len(some), *(sum(fault in r for r in some) for fault in report.FAULTS)]
        for title, some in (("`auto` and the lean solver", runs), ("every rule", audit.values()))
    )
    return table(["", "Runs", *report.FAULTS.values()], rows)


TABLES: dict[str, Callable[[], str]] = {
    "unconstrained": lambda: f"{_standard('float64', 'cg_descent')}\n\n{_early_stops('float64')}",
    "variants": _variants,
    "bounded": lambda: f"{_standard('bounded', 'scipy_lbfgsb')}\n\n{_early_stops('bounded')}",
    "unhelped": _unhelped,
    "float32": _float32,
    "faults": _faults,
}
