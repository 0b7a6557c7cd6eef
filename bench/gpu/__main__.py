"""Run the GPU tests and benchmark within eight minutes, and write the tables in docs/gpu.md.

It needs only JAX, optax and pytest. A second run goes on with the cases that time did not allow.
The section `offline` runs only if it is named. It needs no GPU, but the extra `gpu-compiler`.
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import jax

from bench.arguments import parse_sections
from bench.gpu import cases, offline, report
from bench.store import RESULTS
from bench.tables import with_tables

ROOT = Path(__file__).parents[2]
# The second by which each part must end. Time that one leaves over goes to the next.
_DEADLINES = {"tests": 100, "passes": 150, "large": 260, "vmap": 310, "hard": 465}


def _python(*arguments: str, seconds: float) -> int | None:
    """In a process of its own, which can be stopped and gives all its memory back."""
    environment = {"XLA_FLAGS": ""} | os.environ  # or the tests would turn optimisations off
    try:
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=ROOT, env=environment, timeout=seconds).returncode
    except subprocess.TimeoutExpired:
        return None


def _command(section: str, options: argparse.Namespace) -> list[str]:
    if section == "tests":
        return ["-m", "pytest", "-q", "tests/test_gpu.py", *["--on-any-device"] * options.quick]
    return ["-m", cases.__name__, section, str(options.results), *["--quick"] * options.quick]


def _offline(options: argparse.Namespace) -> None:
    if not options.report:
        if not importlib.util.find_spec("jax_plugins"):
            sys.exit('This needs Python 3.12 or later, and pip install ".[gpu-compiler]".')
        jax.config.update("jax_platforms", "cpu")
        offline.run(options.results)
    print(offline.render(offline.store_in(options.results)))


def main(argv: Sequence[str] | None = None) -> None:
    started = time.perf_counter()
    parser = argparse.ArgumentParser(prog="python -m bench.gpu", description=__doc__)
    known = *_DEADLINES, "offline"
    parser.add_argument("sections", nargs="*", type=str.lower, help=f"of {', '.join(known)}")
    options = parse_sections(parser, argv, known)
    options.results = options.results.resolve()
    if "offline" in options.sections:
        if len(options.sections) > 1:
            parser.error("Run offline by itself: it keeps JAX on the CPU.")
        _offline(options)
        return
    probe = "import jax, sys; sys.exit(jax.default_backend() != 'gpu')"
    if not (options.quick or options.report) and _python("-c", probe, seconds=60) != 0:
        parser.error("JAX finds no GPU. Install jaxcg[cuda], or try the run itself with --quick.")

    failed = []
    for section, deadline in _DEADLINES.items():
        if not options.report and section in (options.sections or _DEADLINES):
            left = deadline - (time.perf_counter() - started)
            code = _python(*_command(section, options), seconds=max(left, 0))
            if code is None:
                print(f"The time for {section} ran out. Run it again to go on.", file=sys.stderr)
            if code or (code is None and section == "tests"):
                failed.append(section)

    store = cases.store_in(options.results)
    print(text := report.render(store))
    if options.results == RESULTS.resolve() and not options.quick:
        tables = {"gpu": text, "gpu offline": offline.render(offline.store_in(RESULTS))}
        page = ROOT / "docs" / "gpu.md"
        page.write_text(with_tables(page.read_text("utf-8"), tables.get), "utf-8")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
