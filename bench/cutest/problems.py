"""Which problems are run, which were held out, and their variants.

The float64 and bounded modes run every problem from its standard start. The other modes and
variants leave out the costly ones, in which XLA counts more than `MAX_FLOPS` for one value and
gradient. The count is taken before optimisation, so it does not depend on the machine.

The lean solver was tuned on every other problem of a set, in the order of their names. A problem
counts as held out only if none of its family, such as the sixteen DIXMAANs, is among those.
"""

import re
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.cutest import sif
from bench.peers import Objective, Task
from bench.store import Record, Store

GTOL = 1e-6
MAX_GRADIENTS = 4000
MAX_FLOPS = 800_000
HALVES = ("tuning", "held-out")
SCALES = {"standard": 1.0, "moved": 1.0, "small": 1e-6, "large": 1e6}
VARIANTS = tuple(SCALES)


def load(kind: str) -> dict[str, Any]:
    """sif2jax's "unconstrained" or "bounded" problems, by name. It lists a few twice."""
    problems = sif.bounded() if kind == "bounded" else sif.unconstrained()
    return dict(sorted({problem.name: problem for problem in problems}.items()))


def catalogue(kind: str, directory: Path) -> list[Record]:
    """Each problem's size, flop count and half. It is saved, so reports need no sif2jax."""
    store = Store(directory / "cutest_problems.jsonl", key=("kind",))
    if (kind,) not in store.records():
        sizes = {name: _size_and_flops(problem) for name, problem in load(kind).items()}
        store.append({"kind": kind, "n_and_flops": sizes})
    sizes = store.records()[kind,]["n_and_flops"]
    tuned = set(map(family, sorted(sizes)[::2]))
    return [
        {"name": name, "n": n, "half": HALVES[family(name) not in tuned], "costly": f > MAX_FLOPS}
        for name, (n, f) in sorted(sizes.items())
    ]


def family(name: str) -> str:
    """Its first five letters, up to any digit. An S or two in front marks a rescaled copy."""
    return re.sub(r"^S+(?=BRYBND|COSINE|CURLY)|(?<=.)\d.*", "", name)[:5]


def included(entries: list[Record], mode: str, variant: str) -> list[Record]:
    everything = mode in ("float64", "bounded") and variant == "standard"
    return [entry for entry in entries if everything or not entry["costly"]]


def _size_and_flops(problem: Any) -> tuple[int, int]:
    x = jax.ShapeDtypeStruct(jnp.shape(problem.y0), float)
    cost = objective(problem).value_and_gradient.lower(x, 1.0).cost_analysis()
    return x.size, int(cost["flops"])


def objective(problem: Any) -> Objective:
    """The scale is an argument, so that all variants share one compiled program."""
    return Objective(lambda x, scale: scale * problem.objective(x, problem.args))


def task(problem: Any, variant: str, dtype: type = np.float64) -> Task:
    """One variant of a problem: its start, scale, tolerance and bounds."""
    x0 = np.asarray(problem.y0, np.float64)
    if variant == "moved":
        x0 = moved(x0, problem.name)
    bounds = sif.bounds(problem)
    if bounds is not None:
        bounds = tuple(np.broadcast_to(np.asarray(b, dtype), x0.shape) for b in bounds)
        x0 = np.clip(x0, *bounds)
    scale = SCALES[variant]
    args = (np.asarray(scale, dtype),)
    return Task(x0.astype(dtype), args, GTOL * scale, MAX_GRADIENTS, bounds=bounds)


def moved(x0: np.ndarray, name: str) -> np.ndarray:
    """Move each entry by up to a tenth of itself, and a zero by up to 0.1; seeded by the name."""
    noise = np.random.default_rng(zlib.crc32(name.encode())).uniform(-0.1, 0.1, x0.shape)
    return x0 + noise * np.where(x0 == 0, 1.0, x0)
