"""The two measurements: a race at each size, and what the factor costs as the problem grows."""

import functools
import json
import os
import subprocess
import sys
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
_BEHIND, _LONGEST = 30, 240.0  # a peer is cut off at so many times our time, or so many seconds
_BEHIND_WITHOUT = 1.5  # and jaxcg without the sparse Hessian at so many times
_LEAST_FOR_NEWTON = 45.0  # seconds; it has twice our time if that is more
_HEAT_SIZE, _SAMPLE_GRADIENTS = 1000, 20


def _entry(objective: Objective, task: Task, seconds: float, outcome: peers.Outcome) -> Record:
    verdict = peers.judge(objective, task, outcome)
    return {"solved": verdict.solved, "f": verdict.f, "seconds": seconds, **counts(outcome)}


def _flat(objective: Objective, task: Task) -> tuple[Objective, Task]:
    """As the peers on the host need it."""
    shape = task.x0.shape
    flat = Objective(lambda x, *args: objective.value(x.reshape(shape), *args))
    return flat, task._replace(x0=task.x0.ravel())


@functools.cache
def _heat(name: str) -> dict[str, float]:
    """Each peer's gradients at a small size. One that fails there is charged twice the limit."""
    objective, task = _flat(*problems.load(name, _HEAT_SIZE))
    outcomes = {rival: peers.build(rival, objective)(task) for rival in RIVALS}
    return {
        rival: int(o.gradients)
        if peers.judge(objective, task, o).solved
        else 2 * task.max_gradients
        for rival, o in outcomes.items()
    }


def _rival(name: str, objective: Objective, task: Task, limit: float) -> Record:
    """The peer whose gradients in the heat would take least time at this size."""
    objective, task = _flat(objective, task)
    solves = {rival: peers.build(rival, objective) for rival in RIVALS}

    def expected(rival: str) -> float:
        solves[rival](task._replace(max_gradients=1))  # This compiles it.
        seconds, found = timed(solves[rival], task._replace(max_gradients=_SAMPLE_GRADIENTS))
        return seconds / int(found.gradients) * _heat(name)[rival]

    if (rival := min(RIVALS, key=expected)) in peers.HOST_PEERS:
        seconds, outcome = timed(solves[rival], task._replace(max_seconds=limit))
    else:
        _, seconds, outcome = run_compiled(solves[rival], task, limit)
    return _entry(objective, task, seconds, outcome) | {"name": rival}


def race(name: str, n: int) -> Record:
    objective, task = problems.load(name, n)
    solve = peers.build("auto", objective)
    first, _ = timed(solve, task)
    ours = _entry(objective, task, *timed(solve, task)) | {"first_seconds": first}
    by_newton = newton.timed(objective, task, max(2 * ours["seconds"], _LEAST_FOR_NEWTON))
    record = {"auto": ours, "newton": _entry(objective, task, *by_newton)}

    with mock.patch.object(Sparse, "plan", return_value=None):
        solve(task._replace(max_gradients=min(ours["gradients"], 200)))  # This compiles its parts.
        limited = peers.build("auto", objective, max_time=_BEHIND_WITHOUT * ours["seconds"])
        record["without"] = _entry(objective, task, *timed(limited, task))

    record["peer"] = _rival(name, objective, task, min(_BEHIND * ours["seconds"], _LONGEST))
    jax.clear_caches()
    return {"problem": name, "n": n, "unknowns": task.x0.size, "solvers": record}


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
