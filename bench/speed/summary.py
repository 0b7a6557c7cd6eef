"""The short tables of docs/benchmarks.md, each from one section's records."""

from collections.abc import Callable
from typing import Any

from bench.peers import LABELS, LEAN
from bench.speed import ratios
from bench.speed.memory import BOUNDED
from bench.speed.problems import WELL_CONDITIONED
from bench.store import Record
from bench.tables import cell, geometric_mean, table

Records = list[Record]


def _speed_ups(record: Record) -> list[float | None]:
    """With the shared `gtol`, if only our evaluations took time, and with our default stop."""
    best, default = ratios.speed_up(record["solvers"]), record.get("default_stop", {})
    shares = 1, record.get("evaluations_share"), default.get("success") and default["share"]
    return [best.ratio / share if best and share else None for share in shares]


def mean_speed_ups(records: Records, dtype: str) -> list[float | None]:
    """Those three, over the well-conditioned problems. A mean with a problem missing is None."""
    chosen = (r for r in records if r["dtype"] == dtype and r["problem"] in WELL_CONDITIONED)
    columns = zip(*map(_speed_ups, chosen), strict=True)
    return [geometric_mean(column) if all(column) else None for column in columns]


def _lead(record: Record) -> list[str | None]:
    best = ratios.speed_up(record["solvers"])
    return [LABELS[best.peer], str(best)] if best else [None, None]


def _large(records: Records) -> str:
    parts = []
    for dtype in dict.fromkeys(r["dtype"] for r in records):
        rows = []
        for record in (r for r in records if r["dtype"] == dtype):
            ours, default = record["solvers"]["auto"], record.get("default_stop", {})
            row = [record["problem"], ours["seconds"], ours["gradients"], *_lead(record)]
            rows.append(
                [*row, *_speed_ups(record)[1:], default.get("gradients"), _over_lean(record)]
            )
        means = (f"**{cell(mean)}**" for mean in mean_speed_ups(records, dtype))
        rows.append(["**mean, less ill_conditioned**", "", "", "", *means, "", ""])
        header = [dtype, "Seconds", "Gradients", "Fastest peer", "Speed-up", "Its limit"]
        header += ["Default stop: speed-up", "Gradients", "Time over the lean solver's"]
        parts.append(table(header, rows))
    return "\n\n".join(parts)


def _over_lean(record: Record) -> float | None:
    ours, lean = record["solvers"]["auto"], record["solvers"][LEAN]
    return ours["seconds"] / lean["seconds"] if lean["end"] == "solved" else None


def _bounds(records: Records) -> str:
    rows = ([r["problem"], r["solvers"]["auto"]["seconds"], *_lead(r)] for r in records)
    return table(["With `lower=0`", "Seconds", "Peer", "Speed-up"], rows)


def _overhead(records: Records) -> str:
    rows = (
        [
            f"`{name}`",
            *(ratios.axpys_outside_objective(r["solvers"][name], r["units"]) for r in records),
        ]
        for name in records[0]["solvers"]
    )
    return table(["Axpys", *(f"{r['dtype']}, n = {r['n']:,}" for r in records)], rows)


def vectors_held(records: Records) -> dict[str, int]:
    entries = max(records, key=lambda record: record["n"])["solvers"]
    return {name: round(entry["resident"]) for name, entry in entries.items()}


def _memory(records: Records) -> str:
    labels = LABELS | {BOUNDED: "jaxcg, with bounds", "sdycg": "`sdycg`"}
    labels |= {"optax/auto": "`optimizer()`", "optax/sdycg": '`optimizer("sdycg")`'}
    held = sorted(vectors_held(records).items(), key=lambda pair: pair[1])
    return table([labels[name] for name, _ in held], [[count for _, count in held]])


def _huge(records: Records) -> str:
    rows = (
        [
            f"`{name}`",
            "yes" if e["success"] else "no",
            e["iterations"],
            e["seconds"],
            e["peak_bytes"] / 1e9,
        ]
        for name, e in records[0]["solvers"].items()
    )
    return table([f"n = {records[0]['n']:,}", "Solved", "Steps", "Seconds", "Peak GB"], rows)


def _optax(records: Records) -> str:
    each = {name: e["seconds"] / e["iterations"] for name, e in records[0]["solvers"].items()}
    rules = [name for name in each if f"optax/{name}" in each]
    row = ["a step's time, over that of `minimize`", *(each[f"optax/{r}"] / each[r] for r in rules)]
    return table(["", *(f"`{rule}`" for rule in rules)], [row])


def _small(records: Records) -> str:
    names = "auto, default stop", "auto", "auto under jit"
    rows = []
    for record in records:
        peer, *ours = (record["solvers"][name]["seconds"] for name in ("scipy_cg", *names))
        rows.append([record["problem"], 1e3 * peer, *(peer / seconds for seconds in ours)])
    header = ["n = 100", "SciPy CG (ms)", "Speed-up: bare, default stop", "Bare, with `gtol`"]
    return table([*header, "Under `jit`, with `gtol`"], rows)


def _vmap(records: Records) -> str:
    rows = []
    for record in records:
        entries = record["solvers"]
        ours, rival = entries["auto"], ratios.batch_rival(entries)
        case = [f"{record['problem']}, n = {record['n']}", ours["solved"], ours["seconds"]]
        rows.append([*case, LABELS[rival], entries[rival]["seconds"] / ours["seconds"]])
    header = [f"{records[0]['lanes']:,} lanes of `vmap`", "Solved", "Seconds"]
    return table([*header, "Fastest peer that solves as many", "Speed-up"], rows)


FIRST_CALLS = {"auto": "Bare", "under jit": "Under `jit`", "optax/auto": "`optimizer()`"}


def first_call_shares(records: Records) -> list[Any]:
    """For each way of calling, the geometric mean of its compile time over optax.lbfgs's."""
    entries = [record["solvers"] for record in records]
    return [
        geometric_mean(e[name]["seconds"] / e["optax_lbfgs"]["seconds"] for e in entries)
        for name in FIRST_CALLS
    ]


def _first_call(records: Records) -> str:
    rows = [
        [
            r["problem"],
            r["solvers"]["optax_lbfgs"]["seconds"],
            *first_call_shares([r]),
            ", ".join(str(r["solvers"][name]["kernels"]) for name in ("optax_lbfgs", *FIRST_CALLS)),
        ]
        for r in records
    ]
    rows.append(
        ["**geometric mean**", "", *(f"**{v:.2f}**" for v in first_call_shares(records)), ""]
    )
    return table(["", "optax.lbfgs (s)", *FIRST_CALLS.values(), "Kernels, in that order"], rows)


def _leaves(records: Records) -> str:
    rows = []
    for record in records:
        ours, own = (record["solvers"][name]["seconds"] for name in ("auto", "gradient"))
        rows.append([record["problem"], record["n"], own, ours, ours / own])
    return table(["", "Leaves", "A first gradient (s)", "A first step (s)", "Ratio"], rows)


TABLES: dict[str, Callable[[Records], str]] = {
    "large": _large,
    "bounds": _bounds,
    "overhead": _overhead,
    "memory": _memory,
    "huge": _huge,
    "optax": _optax,
    "optax_memory": _memory,
    "small": _small,
    "vmap": _vmap,
    "compile": _first_call,
    "leaves": _leaves,
}
