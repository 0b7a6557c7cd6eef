"""Markdown tables and a plot from saved records."""

import functools
from collections.abc import Iterable
from pathlib import Path

from bench.hard.problems import BY_NAME, HELD_OUT
from bench.hard.run import NAMED, PLOTTED
from bench.peers import LABELS, LEAN
from bench.store import Record
from bench.tables import cell, geometric_mean, lower_bound, measured, table


def render(records: Iterable[Record]) -> str:
    order, parts = [*BY_NAME, "pinn", "hierarchical"], []
    records = sorted(records, key=lambda r: (order.index(r["problem"]), r.get("side", 0)))
    for section, tabulate in (("race", _race), ("growth", _growth), ("models", _models)):
        if chosen := [record for record in records if record["section"] == section]:
            parts.append(tabulate(chosen))
    return "\n\n".join(parts) or "No results are saved."


def _name(problem: str) -> str:
    return problem + " (held out)" * (problem in HELD_OUT)


def _gradients(entry: Record | None) -> str | None:
    return entry and (cell(entry["gradients"]) if entry["solved"] else "unsolved")


def speed_up(record: Record) -> tuple[str, float | None]:
    """A peer that was cut off gives a lower bound. One that gave up, or our failure, gives none."""
    ours, rival = record["solvers"]["auto"], next(s for s in record["solvers"] if s != "auto")
    theirs = record["solvers"][rival]
    counts = ours["solved"] and (theirs["solved"] or theirs["cut_off"])
    return rival, theirs["seconds"] / ours["seconds"] if counts else None


def _race(records: list[Record]) -> str:
    rows, ratios = [], {}
    for record in records:
        (rival, ratio), ours = speed_up(record), record["solvers"]["auto"]
        theirs = record["solvers"][rival]
        shown = functools.partial(measured, at_least=not theirs["solved"])
        gradients = "> " * (not theirs["solved"]) + cell(theirs["gradients"])
        row = [_name(record["problem"]), _gradients(ours), ours["seconds"], ours["first_seconds"]]
        row += [LABELS[rival], gradients, shown(theirs["seconds"])]
        rows.append([*row, ratio and shown(ratio)])
        if ratio:
            ratios[record["problem"]] = ratio
    held_out = geometric_mean(ratio for name, ratio in ratios.items() if name in HELD_OUT)
    header = ["Problem", "Gradients", "Seconds", "First call", "Peer", "Its gradients"]
    return (
        f"{table([*header, 'Its seconds', 'Speed-up'], rows)}\n\n"
        f"The geometric mean over {len(ratios)} of {len(records)} problems is at least "
        f"{lower_bound(geometric_mean(ratios.values()))}, and over those held out "
        f"{lower_bound(held_out)}."
    )


def _growth(records: list[Record]) -> str:
    sides, rows = sorted({record["side"] for record in records}), []
    for problem in dict.fromkeys(record["problem"] for record in records):
        runs = {r["side"]: r["solvers"] for r in records if r["problem"] == problem}
        first, last = (runs.get(side, {}) for side in (sides[0], sides[-1]))
        rivals = [e for name, e in first.items() if name not in ("auto", LEAN) and e["solved"]]
        best = min((entry["gradients"] for entry in rivals), default="unsolved")
        growth = first and last and last["auto"]["gradients"] / first["auto"]["gradients"]
        ours = [_gradients(runs.get(side, {}).get("auto")) for side in sides]
        small = [best, _gradients(first.get(LEAN))]
        rows.append([_name(problem), *small, *ours, growth or None, _gradients(last.get(NAMED))])
    header = ["Gradients", f"Best peer, {sides[0]}²", f"Lean, {sides[0]}²"]
    return table([*header, *(f"{s}²" for s in sides), "Growth", f"`sdycg`, {sides[-1]}²"], rows)


def _models(records: list[Record]) -> str:
    rows, parts = [], []
    for record in records:
        if "losses" not in record:
            found = (f"{LABELS[s]} {_gradients(e)}" for s, e in record["solvers"].items())
            parts.append(f"Gradients for the hierarchical model: {'; '.join(found)}.")
            continue
        theirs = record["losses"]["optax_lbfgs"]
        for name, losses in record["losses"].items():
            wins = sum(a <= b for a, b in zip(losses, theirs, strict=True))
            share = None if name == "optax_lbfgs" else f"{wins} of {len(losses)}"
            label = LABELS.get(name, f"`{name}`")
            rows.append([record["side"], label, f"{geometric_mean(losses):.1e}", share])
    header = [
        "Gradients",
        "Solver",
        "PINN's loss, geometric mean",
        "Seeds at or below optax's",
    ]
    return "\n\n".join([table(header, rows), *parts])


def draw(records: Iterable[Record], path: Path) -> None:
    from matplotlib.figure import Figure

    runs = [r for r in records if (r["section"], r["problem"]) == ("growth", PLOTTED[0])]
    if not runs:
        return
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes, sides = figure.subplots(), sorted(record["side"] for record in runs)
    for solver, marker in zip(("auto", *PLOTTED[1]), "os^v", strict=True):
        entries = sorted((r["side"], r["solvers"][solver]) for r in runs if solver in r["solvers"])
        points = [(side, entry["gradients"]) for side, entry in entries if entry["solved"]]
        axes.loglog(*zip(*points, strict=True), marker=marker, label=LABELS[solver])
    axes.set_xticks(sides, [f"{side}²" for side in sides])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="grid", ylabel="gradients, set-up included", title="A minimal surface")
    axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
