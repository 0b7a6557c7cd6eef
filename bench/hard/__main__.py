"""Run the hard problems, save the results and print them. "race" needs "growth" to have run."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from bench.arguments import parse_sections
from bench.hard import problems, report, run
from bench.store import RESULTS, Record, Store

SECTIONS = ("growth", "race", "models")
IMAGES = Path(__file__).parents[2] / "docs" / "img"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.hard", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", type=str.lower, help=f"of {', '.join(SECTIONS)}; default: all")
    add("--only", nargs="+", type=str.lower, choices=problems.BY_NAME, metavar="PROBLEM")
    return parse_sections(parser, argv, SECTIONS)


def measure(section: str, options: argparse.Namespace, store: Store) -> Iterator[Record]:
    sides = (16, 32) if options.quick else (128, 256, 512, 1024)
    if section == "models":
        yield from run.pinn(options.quick)
        yield run.hierarchical()
        return
    for name in options.only or problems.BY_NAME:
        if section == "growth":
            yield from run.growth(name, sides)
        elif smallest := store.records().get(("growth", name, sides[0])):
            yield run.race(name, sides[-1], smallest)
        else:
            sys.exit(f"Run the section growth on {name} first: it chooses the peer to race.")


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    store = Store(options.results / "hard.jsonl", key=("section", "problem", "side"))
    for section in [] if options.report else options.sections or SECTIONS:
        with jax.enable_x64(True):
            for record in measure(section, options, store):
                store.append({"section": section, **record})
                print(section, record["problem"], record["side"], file=sys.stderr)
    records = list(store.records().values())
    print(report.render(records))
    report.draw(records, (IMAGES if options.results == RESULTS else options.results) / "hard.png")


if __name__ == "__main__":
    main()
