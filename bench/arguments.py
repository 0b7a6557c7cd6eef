"""The command-line arguments that the benchmarks made of sections share."""

import argparse
from collections.abc import Collection, Sequence
from pathlib import Path

from bench.store import RESULTS


def parse_sections(
    parser: argparse.ArgumentParser, argv: Sequence[str] | None, known: Collection[str]
) -> argparse.Namespace:
    """Add --quick, --report and --results to a parser that takes `sections`, and parse."""
    add = parser.add_argument
    add("--quick", action="store_true", help="tiny sizes, saved apart: a check, not a measurement")
    add("--report", action="store_true", help="run nothing; print what is saved")
    add("--results", type=Path, metavar="DIRECTORY")
    options = parser.parse_args(argv)
    if unknown := [section for section in options.sections if section not in known]:
        parser.error(f"unknown section {unknown[0]!r}; choose from {', '.join(known)}")
    options.results = options.results or (RESULTS.parent / "runs" if options.quick else RESULTS)
    return options
