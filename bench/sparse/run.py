"""The two measurements: a race at each size, and what the factor costs as the problem grows."""

import functools
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax

import jaxcg
from bench import peers
from bench.peers import Objective, Task
from bench.sparse import newton, problems
from bench.speed.memory import peaks_during
from bench.speed.race import run_compiled
from bench.speed.solvers import counts
from bench.speed.timing import timed
from bench.store import Record
from jaxcg._precondition.learned.sparse.candidate import Sparse

RIVALS = ("cg_descent", "cg_descent_0", "scipy_lbfgsb", "optax_lbfgs")
_BEHIND, _LONGEST = 20, 300.0  # a peer is cut off at so many times our time, or so many seconds
_BEHIND_WITHOUT = 2  # and jaxcg without the sparse Hessian at so many times


def _entry(objective: Objective, task: Task, seconds: float, outcome: peers.Outcome) -> Record:
    verdict = peers.judge(objective, task, outcome)
    return {"solved": verdict.solved, "f": verdict.f, "seconds": seconds, **counts(outcome)}


def _rival(name: str, objective: Objective, task: Task, limit: float) -> Record:
    """The peers on the host need a flat x."""
    shape = task.x0.shape
    objective = Objective(lambda x, *args, fun=objective.value: fun(x.reshape(shape), *args))
    solve, task = peers.build(name, objective), task._replace(x0=task.x0.ravel())
    if name in peers.HOST_PEERS:
        solve(task._replace(max_gradients=1))
        seconds, outcome = timed(solve, task._replace(max_seconds=limit))
    else:
        _, seconds, outcome = run_compiled(solve, task, limit)
    return _entry(objective, task, seconds, outcome) | {"cut_off": seconds >= limit}


def fastest(rivals: Record) -> str:
    """Of those that finish, or else the one that got lowest."""
    return min(rivals, key=lambda r: (not rivals[r]["solved"], _rank(rivals[r])))


def _rank(entry: Record) -> float:
    return entry["seconds"] if entry["solved"] else entry["f"]


def race(name: str, n: int, rivals: Sequence[str]) -> Record:
    objective, task = problems.load(name, n)
    solve = peers.build("auto", objective)
    first, _ = timed(solve, task)
    ours = _entry(objective, task, *timed(solve, task)) | {"first_seconds": first}
    record = {"auto": ours, "newton": _entry(objective, task, *newton.timed(objective, task))}

    with mock.patch.object(Sparse, "plan", return_value=None):
        solve(task._replace(max_gradients=min(ours["gradients"], 200)))  # This compiles its parts.
        limited = peers.build("auto", objective, max_time=_BEHIND_WITHOUT * ours["seconds"])
        record["without"] = _entry(objective, task, *timed(limited, task))

    limit, theirs = min(_BEHIND * ours["seconds"], _LONGEST), {}
    for rival in rivals:
        entry = theirs[rival] = _rival(rival, objective, task, limit)
        limit = entry["seconds"] if entry["solved"] else limit
    jax.clear_caches()
    return {"problem": name, "n": n, "unknowns": task.x0.size, "solvers": record, "rivals": theirs}


def default_stop(name: str, n: int) -> Record:
    objective, task = problems.load(name, n)
    result = jaxcg.minimize(objective.value, task.x0, task.args, max_time=_LONGEST)
    jax.clear_caches()
    found = {"success": bool(result.success), "gradients": int(result.njev)}
    return {"problem": name, "n": n, "f": float(result.fun), **found}


def cost(name: str, n: int) -> Record:
    """In a fresh process, whose allocator returns what is freed."""
    done = subprocess.run(
        [sys.executable, "-m", __name__, name, str(n)],
        env=os.environ | {"MALLOC_MMAP_THRESHOLD_": "1000000"},
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        check=True,
    )
    return {"problem": name, "n": n, **json.loads(done.stdout.splitlines()[-1])}


def _cost(name: str, n: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    build = functools.partial(newton.inverse_at_start, *problems.load(name, n))
    build()
    peaks, (seconds, (inverse, _)) = peaks_during(lambda: timed(build))
    found = {"entries": inverse.analysis.entries, "factored": inverse.analysis.order is not None}
    return found | {"seconds": seconds, "bytes": peaks["resident"]}


if __name__ == "__main__":
    print(json.dumps(_cost(sys.argv[1], int(sys.argv[2]))))
