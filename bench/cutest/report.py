"""Turn saved records into Markdown tables and performance profiles."""

import math
from collections import Counter
from pathlib import Path

from bench.cutest.problems import HALVES, MAX_FLOPS, VARIANTS, included
from bench.peers import LABELS, SMALL
from bench.profiles import plot_profiles
from bench.store import Record
from bench.tables import geometric_mean, table

Runs = dict[str, Record]  # one solver's records, by problem

_REFERENCE = {"float64": "cg_descent", "bounded": "scipy_lbfgsb", "audit": "auto"}
_TITLES = {
    "standard": "Standard starts",
    "moved": "Moved starts",
    "small": "f and the tolerance times 1e-6",
    "large": "f and the tolerance times 1e6",
}
FAULTS = {"false_success": "False successes", "nonfinite_x": "Non-finite x", "error": "Errors"}


def cost(record: Record) -> float:
    """Values plus three times gradients; inf if unsolved."""
    return record["values"] + 3 * record["gradients"] if record.get("solved") else math.inf


def cost_ratio(runs: Runs, reference: Runs) -> float | None:
    """The geometric mean of the ratio of costs, over the problems that both solve."""
    pairs = [(cost(runs[name]), cost(reference[name])) for name in runs if name in reference]
    return geometric_mean(a / b for a, b in pairs if math.isfinite(a + b))


def render(mode: str, catalogue: list[Record], records: list[Record]) -> str:
    """The whole report of one mode, on the catalogue's problems."""
    parts = [f"## CUTEst, {mode}"]
    for variant in VARIANTS:
        kept = included(catalogue, mode, variant)
        if solvers := by_solver(kept, records, variant):
            body = closeness(solvers) if mode == "float32" else _counts(mode, kept, solvers)
            size = f"{len(kept)} problems, n up to {max(entry['n'] for entry in kept):,}"
            parts += [f"### {_TITLES[variant]}: {size}", body, *_faults(solvers)]
            if mode == "float64":
                large = [entry for entry in kept if entry["n"] > SMALL]
                above = _counts(mode, large, by_solver(large, records, variant))
                parts += [f"Of these, the {len(large)} with over {SMALL} unknowns:", above]
    if costly := [entry["name"] for entry in catalogue if entry["costly"]]:
        parts.append(f"Costly, at over {MAX_FLOPS:,} flops a gradient: {', '.join(costly)}.")
    return "\n\n".join(parts)


def draw(mode: str, catalogue: list[Record], records: list[Record], directory: Path) -> None:
    """Profiles from the standard starts, of the solvers that have run every problem."""
    kept = included(catalogue, mode, "standard")
    held_out = [entry for entry in kept if entry["half"] == "held-out"]
    pictures = {
        "float64": [
            ("cutest", "CUTEst, unconstrained", kept),
            ("cutest_held_out", "CUTEst, unconstrained: the held-out families", held_out),
        ],
        "bounded": [("cutest_bounded", "CUTEst, with bounds", kept)],
    }
    for stem, title, entries in pictures.get(mode, []):
        costs = {
            solver: [cost(runs[entry["name"]]) for entry in entries]
            for solver, runs in by_solver(entries, records, "standard").items()
            if len(runs) == len(entries)
        }
        if len(costs) > 1:
            path = directory / f"{stem}.png"
            plot_profiles(costs, path, title=title, measure="values + 3 x gradients")


def by_solver(entries: list[Record], records: list[Record], variant: str) -> dict[str, Runs]:
    names = {entry["name"] for entry in entries}
    solvers: dict[str, Runs] = {}
    for record in sorted(records, key=lambda record: record["solver"]):
        if record["variant"] == variant and record["problem"] in names:
            solvers.setdefault(record["solver"], {})[record["problem"]] = record
    return solvers


def _counts(mode: str, entries: list[Record], solvers: dict[str, Runs]) -> str:
    half_of = {entry["name"]: entry["half"] for entry in entries}
    reference = solvers.get(_REFERENCE[mode], {})
    rows = []
    for solver, runs in solvers.items():
        parts = [runs] + [{k: r for k, r in runs.items() if half_of[k] == h} for h in HALVES]
        solved = [f"{sum(cost(r) < math.inf for r in p.values())} of {len(p)}" for p in parts]
        ratios = [cost_ratio(part, reference) for part in parts]
        faults = [sum(fault in r for r in runs.values()) for fault in list(FAULTS)[:2]]
        rows.append([solver, *solved, *ratios, cost_ratio(solvers.get("auto", {}), runs), *faults])
    header = ["Solver", "Solved", *HALVES, f"Cost / {_REFERENCE[mode]}", *HALVES]
    return table([*header, "auto's cost / this", *list(FAULTS.values())[:2]], rows)


def closeness(solvers: dict[str, Runs]) -> str:
    """How far each solver brought the float64 gradient and f."""
    solvers = {s: {k: r for k, r in runs.items() if "f" in r} for s, runs in solvers.items()}

    def share_left(name: str, record: Record) -> float:
        reached = [runs[name]["f"] for runs in solvers.values() if name in runs]
        best = min([record["f0"], *filter(math.isfinite, reached)])
        return (record["f"] - best) / max(record["f0"] - best, math.ulp(best))

    rows, statuses = [], []
    for solver, runs in solvers.items():
        records = runs.values()
        absolute = [sum(r["g"] <= level for r in records) for level in (1e-2, 1e-4, 1e-6)]
        relative = [sum(r["g"] <= level * r["g0"] for r in records) for level in (1e-3, 1e-6)]
        falls = [sum(share_left(*run) <= level for run in runs.items()) for level in (1e-3, 1e-6)]
        gradients = geometric_mean(r["gradients"] for r in records)
        label = LABELS.get(solver, solver)
        rows.append([label, len(runs), *absolute, *relative, *falls, gradients])
        if counts := Counter(r["status"] for r in records if isinstance(r["status"], str)):
            listed = ", ".join(f"{status} {count}" for status, count in counts.most_common())
            statuses.append(f"Statuses of {label}: {listed}.")
    header = ["Solver", "Run", "g <= 1e-2", "g <= 1e-4", "g <= 1e-6", "g <= 1e-3 g0"]
    header += ["g <= 1e-6 g0", "gap <= 1e-3", "gap <= 1e-6", "Gradients (geometric mean)"]
    legend = (
        "g is the max norm of the float64 gradient at the returned point, and g0 that at the "
        "start. The gap is (f - best) / (f0 - best), where best is the least f of any solver here."
    )
    return "\n\n".join([table(header, rows), legend, *statuses])


def _faults(solvers: dict[str, Runs]) -> list[str]:
    return [
        f"{title} of {solver}: {', '.join(sorted(names))}."
        for fault, title in FAULTS.items()
        for solver, runs in solvers.items()
        if (names := [name for name, record in runs.items() if fault in record])
    ]
