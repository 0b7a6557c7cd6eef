"""Measure how often the default stop is right, save the results and print them."""

import argparse
import sys
from collections.abc import Iterator, Sequence

from bench.arguments import parse_sections
from bench.store import Record, Store
from bench.tables import table
from bench.units import families, nist, random_units

SECTIONS = ("random", "nist")
_DRAWS, _QUICK_DRAWS = 50, 2


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.units", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", type=str.lower, help=f"of {', '.join(SECTIONS)}; default: all")
    names = [*families.BY_NAME, *map(str.lower, nist.CERTIFIED)]
    add("--only", nargs="+", type=str.lower, choices=names, default=names, metavar="PROBLEM")
    return parse_sections(parser, argv, SECTIONS)


def measure(section: str, options: argparse.Namespace) -> Iterator[Record]:
    if section == "nist":
        yield from nist.measure([name for name in nist.CERTIFIED if name.lower() in options.only])
        return
    for name in filter(options.only.__contains__, families.BY_NAME):
        for dtype in random_units.DECADES:
            yield random_units.measure(name, dtype, _QUICK_DRAWS if options.quick else _DRAWS)


def _random(records: list[Record], dtype: str) -> str:
    records = sorted((r for r in records if r["dtype"] == dtype), key=lambda r: r["n"])
    columns = [(s, key) for s in ("jaxcg", "L-BFGS-B") for key in ("right", "false", "gradients")]
    rows = [
        [
            r["problem"] + " (held out)" * (r["problem"] in families.HELD_OUT),
            r["n"],
            *(r["solvers"][solver][key] for solver, key in columns),
        ]
        for r in records
    ]
    draws = sum(r["draws"] for r in records)
    totals = (sum(r["solvers"][solver][key] for r in records) for solver, key in columns)
    shares = [
        None if c[1] == "gradients" else f"{t / draws:.1%}"
        for t, c in zip(totals, columns, strict=True)
    ]
    header = [dtype, "n", "Right", "False", "Gradients", "L-BFGS-B: right", "False", "Gradients"]
    return table(header, [*rows, [f"of {draws}", None, *shares]])


def tally(records: list[Record], solver: str) -> tuple[int, int, int]:
    """The fits that reach the certified value, the successes elsewhere, and the false ones."""
    fits = [record["solvers"][solver] for record in records]
    elsewhere = sum(fit["claimed"] and not fit["reached"] for fit in fits)
    return sum(fit["reached"] for fit in fits), elsewhere, sum(fit["false"] for fit in fits)


def _nist(records: list[Record]) -> str:
    header = [f"Of {len(records)} fits", "Certified value", "Successes elsewhere", "False ones"]
    return table(header, [[s, *tally(records, s)] for s in ("jaxcg", "least_squares")])


def render(records: list[Record]) -> str:
    random, fits = ([r for r in records if r["section"] == section] for section in SECTIONS)
    parts = [_random(random, dtype) for dtype in dict.fromkeys(r["dtype"] for r in random)]
    return "\n\n".join(parts + [_nist(fits)] * bool(fits)) or "No results are saved."


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    store = Store(options.results / "units.jsonl", key=("section", "problem", "dtype"))
    for section in [] if options.report else options.sections or SECTIONS:
        for record in measure(section, options):
            store.append({"section": section, **record})
            print(section, record["problem"], record["dtype"], file=sys.stderr)
    print(render(list(store.records().values())))


if __name__ == "__main__":
    main()
