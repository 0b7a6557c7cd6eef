"""Markdown tables from saved records."""

from bench.peers import LABELS
from bench.speed import ratios
from bench.store import Record, Store
from bench.tables import geometric_mean, lower_bound, measured, table

_AXPY, _PASS = 3, 18  # vectors moved: a pass has 15 of the solver's and 3 of this objective's
_BYTES = 4  # in float32


def render(store: Store) -> str:
    if not (records := list(store.records().values())):
        return "No GPU has been measured."
    header = store.header()
    parts = [f"Measured on {header['machine']['device']}, with JAX {header['versions']['jax']}."]
    for section, tabulate in _SECTIONS.items():
        if chosen := [record for record in records if record["section"] == section]:
            parts.append(tabulate(chosen))
    return "\n\n".join(parts)


def headline(store: Store) -> list[str]:
    """The README's row. A race that has no peer, or that jaxcg has not finished, is left out."""
    races = [r for r in store.records().values() if r["section"] == "hard"]
    leads = [best.ratio for r in races if (best := ratios.speed_up(r["solvers"]))]
    firsts = [r["solvers"]["auto"]["first_seconds"] for r in races]
    return [
        f"Ill-conditioned, on an {store.header()['machine']['device'].split()[1]}",
        f"at least {lower_bound(geometric_mean(leads))} times as fast, "
        f"after a first call of {min(firsts):.0f} to {max(firsts):.0f} seconds",
        "optax.lbfgs",
    ]


def _passes(records: list[Record]) -> str:
    rows = []
    for record in records:
        entry, axpy = record["solvers"]["auto"], record["units"]["axpy"]
        each, gigabytes = entry["seconds"] / entry["gradients"], _BYTES * record["n"] / 1e9
        ours, most = _PASS * gigabytes / each, _AXPY * gigabytes / axpy
        rows.append([record["n"], 1e6 * each, ours, most, f"{ours / most:.0%}"])
    return table(["n", "A pass (µs)", "GB/s", "An axpy's GB/s", "Share of the bandwidth"], rows)


def _races(records: list[Record]) -> str:
    rows = []
    for record in records:
        ours, best = record["solvers"]["auto"], ratios.speed_up(record["solvers"])
        seconds = ours["seconds"] if ours["end"] == "solved" else "failed"
        against = [LABELS[best.peer], str(best)] if best else ["-", "-"]
        case = [record["problem"], record["n"], ours["gradients"]]
        firsts = [ours["first_seconds"], _first_call(record, best) if best else "-"]
        rows.append([*case, seconds, *against, *firsts])
    header = ["Problem", "n", "Gradients", "Seconds", "Fastest peer", "Speed-up"]
    return table([*header, "First call (s)", "The peer's"], rows)


def _first_call(record: Record, best: ratios.SpeedUp) -> str:
    return measured(record["solvers"][best.peer]["first_seconds"], at_least=best.at_least)


def _batches(records: list[Record]) -> str:
    rows = []
    for record in records:
        ours, theirs = (record["solvers"][name] for name in ("auto", "optax_lbfgs"))
        figures = [entry[key] for entry in (ours, theirs) for key in ("solved", "seconds")]
        rows.append([record["problem"], record["n"], *figures, theirs["seconds"] / ours["seconds"]])
    header = ["Under `vmap`", "Lanes", "Solved", "Seconds", "optax.lbfgs: solved", "Seconds"]
    return table([*header, "Speed-up"], rows)


_SECTIONS = {"passes": _passes, "large": _races, "hard": _races, "vmap": _batches}
