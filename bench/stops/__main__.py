"""Measure whether the default stop's claims are true, save the results and print them."""

import argparse
import sys
from collections.abc import Sequence

from bench.arguments import parse_sections
from bench.stops import families, run
from bench.store import Record, Store
from bench.tables import table

SECTIONS = ("float64", "float32")
KEY = ("problem", "dtype")
_DRAWS = 10  # at each size


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.stops", description=__doc__)
    add, names = parser.add_argument, list(families.BY_NAME)
    add("sections", nargs="*", type=str.lower, help=f"of {', '.join(SECTIONS)}; default: both")
    add("--only", nargs="+", type=str.lower, choices=names, default=names, metavar="FAMILY")
    return parse_sections(parser, argv, SECTIONS)


def totals(records: list[Record], solver: str) -> tuple[float, int]:
    """The share that is right of the draws that can be resolved, and the false claims in all."""
    right, resolvable, false = (
        sum(r["solvers"][solver][key] for r in records) for key in ("right", "resolvable", "false")
    )
    return right / resolvable, false


def _table(records: list[Record], dtype: str) -> str:
    columns = [(s, key) for s in run.SOLVERS for key in ("right", "false", "gradients")]
    rows: list[list[object]] = [
        [
            r["problem"] + " (held out)" * (r["problem"] in families.HELD_OUT),
            r["solvers"]["jaxcg"]["resolvable"],
            *(r["solvers"][solver][key] for solver, key in columns),
        ]
        for r in sorted(records, key=lambda r: list(families.BY_NAME).index(r["problem"]))
    ]
    sums = (totals(records, solver) for solver in run.SOLVERS)
    last = [cell for share, false in sums for cell in (f"{share:.1%}", false, None)]
    rows.append([f"of {sum(r['draws'] for r in records)}", None, *last])
    own = ["Right", "False", "Gradients"]
    return table([dtype, "Resolvable", *own, "L-BFGS-B: right", *own[1:]], rows)


def render(records: list[Record]) -> str:
    parts = ((dtype, [r for r in records if r["dtype"] == dtype]) for dtype in SECTIONS)
    return "\n\n".join(_table(own, dtype) for dtype, own in parts if own) or "No results are saved."


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    store = Store(options.results / "stops.jsonl", key=KEY)
    sizes, count = (run.SIZES[:1], 2) if options.quick else (run.SIZES, _DRAWS)
    for dtype in [] if options.report else options.sections or SECTIONS:
        for name in options.only:
            store.append(run.measure(name, dtype, sizes, count))
            print(dtype, name, file=sys.stderr)
    print(render(list(store.records().values())))


if __name__ == "__main__":
    main()
