"""The three measurements: gradients against size, time at full size, and the small models."""

import functools
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import optax

import jaxcg
from bench import peers
from bench.hard import models, problems
from bench.peers import LEAN, Objective, Task
from bench.peers.compiled import optax_loop
from bench.speed.race import run_compiled
from bench.speed.solvers import counts
from bench.speed.timing import timed
from bench.store import Record

NAMED = "sdycg:preconditioner=auto"
RIVALS = ("cg_descent_0", "cg_descent", "scipy_lbfgsb", "scipy_cg", "optax_lbfgs")
PLOTTED = "surface", ("cg_descent_0", "optax_lbfgs", LEAN)

_RIVAL_GRADIENTS = 10_000  # at the smaller sizes
_SAMPLE_GRADIENTS = 12  # at full size, to time a gradient
_BEHIND, _BEHIND_WITH_BOUNDS = 25, 5  # a peer is cut off at so many times our time,
_LONGEST = 300.0  # or after so many seconds
_PINN_GRADIENTS, _SEEDS = (300, 3000), 5


def _flat(objective: Objective, task: Task) -> tuple[Objective, Task]:
    """As the peers on the host need it."""
    shape = task.x0.shape
    flat = Objective(lambda x, *args: objective.value(x.reshape(shape), *args))
    return flat, task._replace(x0=task.x0.ravel(), bounds=jax.tree.map(np.ravel, task.bounds))


def _rivals(task: Task) -> Sequence[str]:
    return RIVALS if task.bounds is None else ("scipy_lbfgsb",)


def _entry(objective: Objective, task: Task, outcome: peers.Outcome) -> Record:
    return {"solved": peers.judge(objective, task, outcome).solved, **counts(outcome)}


def _count(name: str, objective: Objective, task: Task) -> Record:
    if name in peers.PEERS:
        objective, task = _flat(objective, task._replace(max_gradients=_RIVAL_GRADIENTS))
    return _entry(objective, task, peers.build(name, objective)(task))


def growth(name: str, sides: Sequence[int]) -> Iterator[Record]:
    """Counts only. The peers run at the smallest size, and for the plot at all but the largest."""
    for side in sides:
        objective, task = problems.load(name, side**2)
        solvers = ["auto"]
        if side == sides[0]:
            solvers += [LEAN, *_rivals(task)]
        elif side == sides[-1]:
            solvers += [NAMED]
        elif name == PLOTTED[0]:
            solvers += PLOTTED[1]
        entries = {solver: _count(solver, objective, task) for solver in solvers}
        yield {"problem": name, "side": side, "n": task.x0.size, "solvers": entries}
        jax.clear_caches()


def race(name: str, side: int, smallest: Record) -> Record:
    """Against the peer whose gradients at the `smallest` size would take least time at this one."""
    objective, task = problems.load(name, side**2)
    solve = peers.build("auto", objective)
    first, _ = timed(solve, task)
    seconds, outcome = timed(solve, task)
    ours = _entry(objective, task, outcome) | {"seconds": seconds, "first_seconds": first}

    objective, task = _flat(objective, task)
    rivals = {rival: peers.build(rival, objective) for rival in _rivals(task)}

    def expected(rival: str) -> tuple[bool, float]:
        rivals[rival](task._replace(max_gradients=1))  # compiles
        sample, found = timed(rivals[rival], task._replace(max_gradients=_SAMPLE_GRADIENTS))
        small = smallest["solvers"][rival]
        needed = small["gradients"] if small["solved"] else 1
        return not small["solved"], sample / int(found.gradients) * needed

    rival = min(rivals, key=expected)
    limit = min(seconds * (_BEHIND if task.bounds is None else _BEHIND_WITH_BOUNDS), _LONGEST)
    if rival in peers.HOST_PEERS:
        seconds, outcome = timed(rivals[rival], task._replace(max_seconds=limit))
    else:
        _, seconds, outcome = run_compiled(rivals[rival], task, limit)
    theirs = _entry(objective, task, outcome) | {"seconds": seconds, "cut_off": seconds >= limit}
    jax.clear_caches()
    solvers = {"auto": ours, rival: theirs}
    return {"problem": name, "side": side, "n": task.x0.size, "solvers": solvers}


def pinn(quick: bool) -> Iterator[Record]:
    """The least loss within so many gradients. No solver is given a tolerance."""
    with jax.enable_x64(False):
        objective, _ = problems.as_task(models.pinn(0))
        loop = functools.partial(optax_loop, objective, keep_finite=True)
        solvers = {"optax_lbfgs": loop(optax.lbfgs()), "optimizer": loop(jaxcg.optimizer())}
        for gradients in _PINN_GRADIENTS[:1] if quick else _PINN_GRADIENTS:
            solvers["minimize"] = peers.build("auto", objective, max_evals=gradients)
            losses: dict[str, list[float]] = {name: [] for name in solvers}
            for seed in range(1 if quick else _SEEDS):
                task = problems.as_task(models.pinn(seed))[1]
                task = task._replace(gtol=0.0, max_gradients=gradients)
                for name, solve in solvers.items():
                    losses[name].append(float(objective.value(solve(task).x, *task.args)))
            yield {"problem": "pinn", "side": gradients, "losses": losses}


def hierarchical() -> Record:
    objective, task = problems.as_task(models.hierarchical(0))
    entries = {solver: _count(solver, objective, task) for solver in ("auto", LEAN, *RIVALS)}
    return {"problem": "hierarchical", "side": math.isqrt(task.x0.size), "solvers": entries}
