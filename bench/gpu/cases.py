"""What is measured. Run as a script, this does one section and saves each case as it ends."""

import functools
import importlib.util
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax

from bench import peers
from bench.hard import problems as hard_problems
from bench.speed import overhead, problems, small
from bench.speed.race import ending, run_compiled
from bench.speed.solvers import counts
from bench.speed.timing import interleaved, timed
from bench.store import Record, Store

Cases = Iterator[tuple[str, int, Callable[[], Record]]]  # the problem, its size, and how to run it

_BEHIND, _LONGEST = 25, 5.0  # a peer is cut off at so many times our time, or so many seconds
_BRIEF = 0.3  # seconds; a shorter solve is timed by the median of three
_PACKAGES = {"optax_lbfgs": "optax", "optimistix_cg": "optimistix", "jaxopt_cg": "jaxopt"}


def store_in(directory: Path) -> Store:
    return Store(directory / "gpu.jsonl", key=("section", "problem", "n"))


def _installed() -> list[str]:
    return [peer for peer, package in _PACKAGES.items() if importlib.util.find_spec(package)]


def _race(load: Callable[[], tuple[peers.Objective, peers.Task]], rivals: Sequence[str]) -> Record:
    objective, task = load()
    rivals = rivals if task.bounds is None else ()
    solves = {name: peers.build(name, objective) for name in ("auto", *rivals)}
    first, _ = timed(solves["auto"], task)
    seconds, outcome = timed(solves["auto"], task)
    end = "solved" if peers.judge(objective, task, outcome).solved else "failed"
    entries = {"auto": {"end": end, "seconds": seconds, "first_seconds": first, **counts(outcome)}}
    limit = min(_BEHIND * seconds, max(_LONGEST, 2 * seconds))
    for name in rivals:
        compiling, seconds, outcome = run_compiled(solves[name], task, limit)
        end = ending(peers.judge(objective, task, outcome), seconds, limit)
        times = {"seconds": seconds, "first_seconds": compiling + seconds}
        entries[name] = {"end": end, **times, **counts(outcome)}
    brief = [name for name, e in entries.items() if e["end"] == "solved" and e["seconds"] < _BRIEF]
    calls = {name: functools.partial(solves[name], task) for name in brief}
    for name, seconds in interleaved(calls, 0).items():
        entries[name]["seconds"] = seconds
    return {"solvers": entries}


def passes(quick: bool) -> Cases:
    for n in (1000,) if quick else (1000, 10**6, 10**8):
        allowance = 0 if quick else 1
        yield "lean", n, functools.partial(overhead.measure, n, "float32", ["auto"], allowance)


def large(quick: bool) -> Cases:
    sizes = (1000,) if quick else (10**6, 10**7, 10**8)
    for name, n in itertools.product(("rosenbrock", "ill_conditioned")[: 2 - quick], sizes):
        rivals = _installed() if n == 10**6 else ["optax_lbfgs"]
        load = functools.partial(problems.load, name, n, "float32")
        yield name, n, functools.partial(_race, load, rivals)


def vmap(quick: bool) -> Cases:
    lanes = 8 if quick else 10_000
    for name in list(small.BATCHES)[: 2 - quick]:
        yield name, lanes, functools.partial(small.batch, name, lanes, ["auto", "optax_lbfgs"], 0)


def hard(quick: bool) -> Cases:
    n = 10**2 if quick else 1024**2
    for name in ["diffusion_2d"] if quick else hard_problems.BY_NAME:
        if name != "inpainting" or importlib.util.find_spec("skimage"):  # for its photograph
            load = functools.partial(hard_problems.load, name, n)
            yield name, n, functools.partial(_race, load, ["optax_lbfgs"])


SECTIONS = {section.__name__: section for section in (passes, large, vmap, hard)}
DTYPES = {"passes": "float32", "large": "float32", "vmap": "float64", "hard": "float64"}


def run(section: str, directory: Path, *, quick: bool) -> None:
    """Those that are not saved yet. One that raises, as for lack of memory, is passed over."""
    store = store_in(directory)
    for name, n, measure in SECTIONS[section](quick):
        if (section, name, n) in store.records():
            continue
        try:
            with jax.enable_x64(DTYPES[section] == "float64"):
                store.append(measure() | {"section": section, "problem": name, "n": n})
        except jax.errors.JaxRuntimeError as error:
            print(f"{section} {name} {n:,}: {error!s:.200}", file=sys.stderr)
        jax.clear_caches()


if __name__ == "__main__":
    run(sys.argv[1], Path(sys.argv[2]), quick="--quick" in sys.argv)
