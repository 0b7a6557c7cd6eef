"""Markdown tables from saved records."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from bench.speed import ratios
from bench.store import Record
from bench.tables import cell, geometric_mean, table

Records = list[Record]


def render(records: Iterable[Record]) -> str:
    records, parts = list(records), []
    for section, (title, tabulate) in _SECTIONS.items():
        if chosen := [record for record in records if record["section"] == section]:
            parts += [f"## {title}", tabulate(chosen)]
    return "\n\n".join(parts) or "No results are saved."


def _entries(records: Records) -> Iterator[tuple[Record, str, Record]]:
    for record in records:
        for name, entry in record["solvers"].items():
            yield record, name, entry


def _per_iteration(entry: Record, field: str) -> float | None:
    return entry[field] / entry["iterations"] if entry["iterations"] > 0 else None


def _time(entry: Record | None) -> str | None:
    if entry is None:
        return None
    seconds = cell(entry["seconds"])
    return {"solved": seconds, "cut off": f"> {seconds}", "failed": "failed"}[entry["end"]]


def _race(records: Records) -> str:
    names = list(dict.fromkeys(name for _, name, _ in _entries(records)))
    rows, found = [], {}
    for record in records:
        entries = record["solvers"]
        row = [record["problem"], record["dtype"], record["n"], f"{record['gtol']:g}"]
        row += [_time(entries.get(name)) for name in names]
        best = ratios.speed_up(entries)
        found.setdefault(record["dtype"], []).append(best)
        rows.append(row + ([best.peer, str(best)] if best else [None] * 2))
    means = []
    for dtype, results in found.items():
        if known := [best.ratio for best in results if best]:
            means.append(
                f"In {dtype} the speed-up of auto has a geometric mean of "
                f"{cell(geometric_mean(known))} and a least value of {cell(min(known))}, over the "
                f"{len(known)} of {len(results)} problems that have one."
            )
    details = (
        [record["problem"], record["dtype"], name, e["end"], e["seconds"], e["compile_seconds"]]
        + [e[count] for count in ("iterations", "values", "gradients")]
        + [_per_iteration(e, "gradients")]
        for record, name, e in _entries(records)
    )
    columns = ["Problem", "dtype", "Solver", "End", "Seconds", "Compile", "Iterations", "Values"]
    parts = [
        'Warm seconds to the tolerance. ">" marks a solver that was cut off unfinished.',
        table(["Problem", "dtype", "n", "gtol", *names, "Fastest peer", "Speed-up"], rows),
        *means,
        table([*columns, "Gradients", "Gradients per iteration"], details),
    ]
    return "\n\n".join(parts)


def _overhead(records: Records) -> str:
    rows = []
    for record, name, entry in _entries(records):
        units, axpy = record["units"], record["units"]["axpy"]
        rows.append(
            [
                *(record["dtype"], record["n"], name, 1e3 * axpy),
                *(units["value"] / axpy, units["value_and_gradient"] / axpy),
                *(_per_iteration(entry, "values"), _per_iteration(entry, "gradients")),
                _per_iteration(entry, "seconds") / axpy,
                ratios.axpys_outside_objective(entry, units),
            ]
        )
    header = ["dtype", "n", "Solver", "Axpy (ms)", "f (axpys)", "f and g (axpys)", "Values"]
    return table([*header, "Gradients", "Whole (axpys)", "Outside the objective (axpys)"], rows)


def _memory(records: Records) -> str:
    kinds = ("resident", "device", "compiled", "objective")
    rows = ([r["n"], name, *map(entry.get, kinds)] for r, name, entry in _entries(records))
    return table(["n", "Solver", "Resident", "Accelerator", "XLA's analysis", "Objective's"], rows)


def _huge(records: Records) -> str:
    fields = ("success", "error", "iterations", "seconds", "resident", "device", "objective")
    rows = (
        [record["n"], name, entry["peak_bytes"] / 1e9]
        + [str(entry[f]) if f == "success" else entry.get(f) for f in fields]
        for record, name, entry in _entries(records)
    )
    header = ["n", "Solver", "Peak resident (GB)", "Success", "Error in x", "Iterations", "Seconds"]
    return table([*header, "Vectors resident", "On an accelerator", "Objective's"], rows)


def _optax(records: Records) -> str:
    rows = []
    for record, name, loop in _entries(records):
        if name.startswith("optax/"):
            rule = name.removeprefix("optax/")
            times = [1e3 * _per_iteration(e, "seconds") for e in (record["solvers"][rule], loop)]
            rows.append([record["n"], rule, loop["iterations"], *times, times[1] / times[0]])
    header = ["n", "Rule", "Iterations", "minimize (ms each)", "optax loop (ms each)", "Ratio"]
    return table(header, rows)


def _against(baseline: str, size: str) -> Callable[[Records], str]:
    def tabulate(records: Records) -> str:
        rows = []
        for record, name, entry in _entries(records):
            base = record["solvers"].get(baseline)
            ratio = base and entry["seconds"] / base["seconds"]
            rows.append([record["problem"], record[size], name, entry["seconds"], ratio])
        return table(["Problem", size, "Solver", "Seconds", f"Relative to {baseline}"], rows)

    return tabulate


def _small(records: Records) -> str:
    rows = []
    for record, name, entry in _entries(records):
        scipy = record["solvers"]["scipy_cg"]
        ratio = scipy["seconds"] / entry["seconds"] if entry["solved"] and scipy["solved"] else None
        solved = "yes" if entry["solved"] else "no"
        rows.append(
            [record["problem"], name, solved, entry["gradients"], 1e3 * entry["seconds"], ratio]
        )
    return table(["Problem", "Solver", "Solved", "Gradients", "ms", "Speed-up over SciPy CG"], rows)


def _vmap(records: Records) -> str:
    rows: list[list[Any]] = []
    for record, name, entry in _entries(records):
        entries = record["solvers"]
        rival = ratios.batch_rival(entries) if name == "auto" else None
        ratio = rival and f"{cell(entries[rival]['seconds'] / entry['seconds'])} over {rival}"
        case = [record["problem"], record["n"], record["lanes"]]
        rows.append([*case, name, entry["solved"], entry["seconds"], ratio])
    return table(["Problem", "n", "Solves", "Solver", "Solved", "Seconds", "Speed-up"], rows)


_SECTIONS = {
    "large": ("Large problems", _race),
    "overhead": ("The cost of one iteration", _overhead),
    "memory": ("Vectors held beside x0 and the objective's own", _memory),
    "optax": ("The optax loop against minimize", _optax),
    "optax_memory": ("Vectors held by the optax loop", _memory),
    "bounds": ("Bounds", _race),
    "progress": ("The progress bar", _against("plain", "n")),
    "small": ("One warm solve at n = 100", _small),
    "vmap": ("Many small solves under vmap", _vmap),
    "compile": ("The first call", _against("optax_lbfgs", "n")),
    "leaves": ("The first step on n leaves", _against("gradient", "n")),
    "huge": ("The largest solve, in float32", _huge),
}
