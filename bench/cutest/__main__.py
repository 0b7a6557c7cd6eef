"""Run what is missing from the saved results, then print the report and draw the profiles.

Modes: float64 (unconstrained problems), bounded (projected gradient), float32 (default
settings, judged in float64) and audit (every rule; false successes and non-finite x).
"""

import argparse
import random
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import jax

from bench import peers
from bench.cutest import problems
from bench.cutest.run import solve_all
from bench.store import RESULTS, Record, Store

ROOT = Path(__file__).parents[2]
DEFAULT_SOLVERS = {
    "float64": ["auto", peers.LEAN, *peers.PEERS],
    "bounded": ["auto", "scipy_lbfgsb"],
    "float32": ["auto", "optax_lbfgs"],
    "audit": [],  # every rule
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.cutest", description=__doc__)
    add = parser.add_argument
    add("mode", nargs="?", default="float64", type=str.lower, choices=DEFAULT_SOLVERS)
    add("--solvers", nargs="+", type=str.lower, help="peers, or rules such as auto:memory=0")
    add("--half", type=str.lower, choices=problems.HALVES)
    add("--only", nargs="+", type=str.upper, metavar="PROBLEM")
    variants = [*problems.VARIANTS, "all"]
    add("--variants", nargs="+", type=str.lower, choices=variants, default=["standard"])
    add("--redo", nargs="+", type=str.lower, default=[], metavar="SOLVER", help="run it afresh")
    add("--forget", nargs="+", type=str.lower, metavar="SOLVER", help="delete its results")
    add("--shard", type=_shard, default=(1, 1), metavar="I/N", help="such as 1/2 and 2/2")
    add("--sample", type=int, metavar="K", help="K problems a solver, seeded by its name")
    add("--report", action="store_true", help="run nothing")
    add("--results", type=Path, default=RESULTS, metavar="DIRECTORY")
    add("--images", type=Path, default=ROOT / "docs" / "img", metavar="DIRECTORY")
    options = parser.parse_args(argv)
    if "all" in options.variants:
        options.variants = problems.VARIANTS
    return options


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdigit() and count.isdigit() and 1 <= int(index) <= int(count)):
        raise argparse.ArgumentTypeError(f"write I/N with I from 1 to N, not {text!r}")
    return int(index), int(count)


def select(catalogue: list[Record], options: argparse.Namespace) -> list[Record]:
    """The entries that --only and --half ask for."""
    if unknown := set(options.only or ()) - {entry["name"] for entry in catalogue}:
        sys.exit(f"Unknown problems: {', '.join(sorted(unknown))}.")
    return [
        entry
        for entry in catalogue
        if entry["name"] in (options.only or [entry["name"]])
        and options.half in (None, entry["half"])
    ]


def solver_names(options: argparse.Namespace) -> list[str]:
    names = list(dict.fromkeys([*(options.solvers or []), *options.redo]))
    if not names and options.mode == "audit":
        import jaxcg

        return list(jaxcg.available_rules())
    return names or DEFAULT_SOLVERS[options.mode]


def run(options: argparse.Namespace, kind: str, entries: list[Record], store: Store) -> None:
    """Solve whatever the store lacks, saving each record as it comes."""
    solvers = solver_names(options)
    allowed = {
        variant: {entry["name"] for entry in problems.included(entries, options.mode, variant)}
        for variant in options.variants
    }
    names = sorted(set().union(*allowed.values()))
    index, count = options.shard
    share = names[index - 1 :: count]
    chosen = {solver: names for solver in solvers}
    if options.sample:
        size = min(options.sample, len(names))
        chosen = {solver: random.Random(solver).sample(names, size) for solver in solvers}
    if options.redo:  # discarded first, so that an interrupted redo can be resumed
        store.discard(
            lambda r: (
                r["solver"] in options.redo
                and r["problem"] in share
                and r["variant"] in options.variants
            )
        )
    small = {entry["name"] for entry in entries if entry["n"] <= peers.SMALL}
    done = {key for key, record in store.records().items() if "error" not in record}
    loaded = problems.load(kind)
    for position, name in enumerate(share, 1):
        wanted = [
            (solver, variant)
            for solver in solvers
            for variant in options.variants
            if name in chosen[solver]
            and name in allowed[variant]
            and (name in small or solver not in peers.SMALL_PEERS)
            and (name, solver, variant) not in done
        ]
        started, notes = time.perf_counter(), []
        for record in solve_all(loaded[name], wanted, float32=options.mode == "float32"):
            store.append(record)
            result = record["gradients"] if record.get("solved") else record.get("error", "-")
            notes.append(f"{record['solver']} {result}")
        if wanted:
            seconds = time.perf_counter() - started
            line = f"[{position}/{len(share)}] {name} {seconds:.1f}s: {', '.join(notes)}"
            print(line, file=sys.stderr)
            if position % 20 == 0:
                jax.clear_caches()  # thousands of executables would exhaust the memory maps


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    kind = "bounded" if options.mode == "bounded" else "unconstrained"
    path = options.results / f"cutest_{options.mode}.jsonl"
    store = Store(path, key=("problem", "solver", "variant"))
    catalogue = select(problems.catalogue(kind, options.results), options)
    if options.forget:
        store.discard(lambda record: record["solver"] in options.forget)
    elif not options.report:
        run(options, kind, catalogue, store)

    from bench.cutest import report

    records = list(store.records().values())
    print(report.render(options.mode, catalogue, records))
    if not (options.only or options.half):
        report.draw(options.mode, catalogue, records, options.images)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # Compiling is most of the work, and the objectives never change between runs.
    jax.config.update("jax_compilation_cache_dir", str(ROOT / "bench" / "runs" / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    main()
