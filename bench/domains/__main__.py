"""Measure l1, manifold and carry beside their peers, save the results and print them."""

import argparse
import importlib
import sys
from collections.abc import Callable, Sequence
from operator import lt
from typing import Any

import jax

from bench.arguments import parse_sections
from bench.store import Record, Store
from bench.tables import cell, table

PEERS = {"lasso": "L-BFGS-B, split", "manifolds": "pymanopt", "discs": "FIRE"}


def _marked(number: Any, solved: bool) -> str:
    """A run that ended short of the tolerance would have needed more."""
    return ("" if solved else "> ") + cell(number)


_FURTHER: dict[str, dict[str, Callable[[Record], Any]]] = {
    "lasso": {
        "scikit-learn's zeros": lambda r: "yes" if r["same_support"] else "no",
        "f above scikit-learn's": lambda r: f"{r['excess']:.0e}",
    },
    "manifolds": {
        "Seconds": lambda r: r["seconds"],
        "Times as fast": lambda r: _marked(r["peer_seconds"] / r["seconds"], r["peer_solved"]),
    },
    "discs": {
        "Starts won": lambda r: f"{sum(map(lt, r['each'], r['peer_each']))} of {len(r['each'])}",
        "Energy": lambda r: r["fun"],
        "FIRE's": lambda r: r["peer_fun"],
    },
}


def render(records: list[Record]) -> str:
    tables = []
    for section, peer in PEERS.items():
        rows = [
            [
                r["problem"],
                r["n"],
                _marked(r["gradients"], r["solved"]),
                _marked(r["peer_gradients"], r["peer_solved"]),
                *(column(r) for column in _FURTHER[section].values()),
            ]
            for r in records
            if r["section"] == section
        ]
        tables += [table(["Problem", "n", "Gradients", peer, *_FURTHER[section]], rows)] * bool(
            rows
        )
    return "\n\n".join(tables) or "No results are saved."


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.domains", description=__doc__)
    parser.add_argument("sections", nargs="*", type=str.lower, help=f"of {', '.join(PEERS)}")
    options = parse_sections(parser, argv, PEERS)
    store = Store(options.results / "domains.jsonl", key=("section", "problem", "n"))
    for section in [] if options.report else options.sections or PEERS:
        for record in importlib.import_module(f"bench.domains.{section}").measure(options.quick):
            store.append({"section": section, **record})
            print(section, record["problem"], record["n"], file=sys.stderr)
    print(render(list(store.records().values())))


if __name__ == "__main__":
    main()
