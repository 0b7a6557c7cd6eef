"""Run the sparse problems, save the results and print them."""

import argparse
import sys
from collections.abc import Iterator, Sequence

import jax

from bench.arguments import parse_sections
from bench.sparse import problems, report, run
from bench.store import Record, Store

SECTIONS = ("race", "stop", "cost")
KEY = ("section", "problem", "n")
# A million unknowns take each solver minutes, so only cheap objectives are run there.
_RACED_AT_A_MILLION, _COSTED = ("labels",), ("labels", "poses")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.sparse", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", type=str.lower, help=f"of {', '.join(SECTIONS)}; default: all")
    add("--only", nargs="+", type=str.lower, choices=problems.BY_NAME, metavar="PROBLEM")
    add("--sizes", nargs="+", type=lambda text: int(float(text)), help="default: 1e4 1e5 1e6")
    return parse_sections(parser, argv, SECTIONS)


def measure(section: str, options: argparse.Namespace) -> Iterator[Record]:
    sizes = options.sizes or ([2000] if options.quick else [10**4, 10**5, 10**6])
    for n in sizes:
        usual = _RACED_AT_A_MILLION if n >= 10**6 else problems.BY_NAME
        for name in options.only or (_COSTED if section == "cost" else usual):
            if section == "race":
                yield run.race(name, n)
            elif section == "stop" and n == sizes[0]:
                yield run.default_stop(name, n)
            elif section == "cost" and (n > sizes[0] or len(sizes) == 1):
                yield run.cost(name, n)


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    store = Store(options.results / "sparse.jsonl", key=KEY)
    for section in [] if options.report else options.sections or SECTIONS:
        with jax.enable_x64(True):
            for record in measure(section, options):
                store.append({"section": section, **record})
                print(section, record["problem"], record["n"], file=sys.stderr)
    print(report.render(store.records().values()))


if __name__ == "__main__":
    main()
