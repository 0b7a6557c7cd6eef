"""Markdown tables from saved records."""

import statistics
from collections.abc import Iterable

from bench.peers import LABELS
from bench.sparse.problems import BY_NAME, HELD_OUT
from bench.store import Record
from bench.tables import cell, geometric_mean, lower_bound, measured, table


def render(records: Iterable[Record]) -> str:
    records = sorted(records, key=lambda r: (list(BY_NAME).index(r["problem"]), r["n"]))
    parts = []
    for section, tabulate in (("race", _race), ("stop", _stop), ("cost", _cost)):
        if chosen := [record for record in records if record["section"] == section]:
            parts.append(tabulate(chosen))
    return "\n\n".join(parts) or "No results are saved."


def speed_up(record: Record) -> float | None:
    """A peer that has not finished gives a lower bound. Our own failure gives none."""
    ours, theirs = record["solvers"]["auto"], record["solvers"]["peer"]
    return theirs["seconds"] / ours["seconds"] if ours["solved"] else None


def _ratio(theirs: Record, ours: Record) -> str:
    return measured(theirs["seconds"] / ours["seconds"], at_least=not theirs["solved"])


def mean_speed_up(records: Iterable[Record]) -> str:
    return lower_bound(geometric_mean(filter(None, map(speed_up, records))))


def _race(records: list[Record]) -> str:
    rows, shares = [], []
    for record in records:
        ours, without, newton = (record["solvers"][k] for k in ("auto", "without", "newton"))
        peer, name = record["solvers"]["peer"], record["problem"]
        row = [name + " (held out)" * (name in HELD_OUT), record["unknowns"]]
        row += [ours["gradients"] if ours["solved"] else "unsolved", ours["seconds"]]
        row += [ours["first_seconds"], LABELS[peer["name"]], _ratio(peer, ours)]
        rows.append([*row, _ratio(without, ours), _ratio(newton, ours)])
        if ours["solved"] and newton["solved"]:
            shares.append(ours["seconds"] / newton["seconds"])
    header = ["Problem", "Unknowns", "Gradients", "Seconds", "First call", "Peer"]
    header += ["Its time over ours", "jaxcg without it", "Newton"]
    solved = [r for r in records if r["solvers"]["auto"]["solved"]]
    median = statistics.median_high(r["solvers"]["auto"]["gradients"] for r in records)
    held_out = [record for record in records if record["problem"] in HELD_OUT]
    return (
        f"{table(header, rows)}\n\n"
        f"Over the {len(solved)} of {len(records)} that it solves, jaxcg is at least "
        f"{mean_speed_up(records)} times as fast as the peer, and "
        f"{mean_speed_up(held_out)} over those held out. It takes "
        f"{cell(geometric_mean(shares))} times as long as Newton's method, where both finish. "
        f"Those are geometric means. The median run takes {median:,} gradients."
    )


def _stop(records: list[Record]) -> str:
    found = (
        f"{r['problem']} {r['gradients']:,}{'' if r['success'] else ' (fails)'}" for r in records
    )
    return f"Gradients with the default stop, at the smallest size: {'; '.join(found)}."


def _cost(records: list[Record]) -> str:
    rows = []
    for r in records:
        size = f"{cell(r['entries'] / 1e6)}{'' if r['factored'] else ', so multigrid'}"
        rows.append([r["problem"], r["n"], size, r["seconds"], round(r["bytes"] / 1e6)])
    return table(["Building it once", "n", "Millions in the factor", "Seconds", "Peak MB"], rows)
