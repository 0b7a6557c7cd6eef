"""Count the gradients of `auto`, and print them beside the last release's.

The release's counts are saved under its version. Measure them from its own checkout, with --code.
"""

import argparse
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

from bench.arguments import parse_sections
from bench.pinned import run
from bench.store import Record, Store
from bench.tables import geometric_mean, table

RELEASE, CURRENT = "0.2.0", "current"
_TITLES = {"hard": "The hard set", "easy": "Well-conditioned", "cutest": "CUTEst's sample"}


def store_in(directory: Path) -> Store:
    return Store(directory / "pinned.jsonl", key=("section", "problem", "dtype", "code"))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.pinned", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", type=str.lower, help=f"of {', '.join(run.SECTIONS)}; default: all")
    add("--only", nargs="+", type=str.lower, metavar="PROBLEM")
    add("--code", default=CURRENT, help="the name under which to save the counts")
    return parse_sections(parser, argv, run.SECTIONS)


def _row(title: str, pairs: dict[str, tuple[Record, Record]]) -> list[object]:
    """`pairs` holds each problem's runs under the release and under the current code."""

    def solved(side: int) -> str:
        counts = [
            sum(p[side]["solved"][start] for p in pairs.values()) for start in range(run.STARTS)
        ]
        return " to ".join(map(str, dict.fromkeys((min(counts), max(counts)))))

    both = {name: pair for name, pair in pairs.items() if all(all(r["solved"]) for r in pair)}
    ratios = {
        name: statistics.median(new["gradients"]) / statistics.median(old["gradients"])
        for name, (old, new) in both.items()
    }
    spread = (max(old["gradients"]) / min(old["gradients"]) for old, _ in both.values())
    worst = max(ratios, key=ratios.__getitem__, default=None)
    return [
        title,
        len(pairs),
        solved(0),
        solved(1),
        geometric_mean(ratios.values()),
        geometric_mean(spread),
        worst and f"{ratios[worst]:.2f} ({worst})",
    ]


def render(records: list[Record]) -> str:
    by_key = {(r["section"], r["problem"], r["dtype"], r["code"]): r["stops"] for r in records}
    groups: dict[str, dict[str, tuple[Record, Record]]] = {}
    for (section, problem, dtype, code), stops in sorted(by_key.items()):
        old = by_key.get((section, problem, dtype, RELEASE))
        for stop in stops if code == CURRENT and old else ():
            title = f"{_TITLES[section]}, {dtype}, " + (
                "`gtol`" if stop == "gtol" else "default stop"
            )
            groups.setdefault(title, {})[problem] = old[stop], stops[stop]
    header = ["", "Problems", f"Solved by {RELEASE}", "Solved now", "Gradients over its"]
    header += ["Its spread", "At worst"]
    rows = [_row(*group) for group in groups.items()]
    return table(header, rows) if rows else "No results are saved."


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    store = store_in(options.results)
    for section in [] if options.report else options.sections or run.SECTIONS:
        for record in run.measure(section, options.only, options.quick):
            store.append({"section": section, "code": options.code, **record})
            counts = {stop: runs["gradients"] for stop, runs in record["stops"].items()}
            print(section, record["problem"], record["dtype"], counts, file=sys.stderr)
    print(render(list(store.records().values())))


if __name__ == "__main__":
    main()
