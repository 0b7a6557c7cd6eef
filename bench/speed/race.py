"""Time to one gradient tolerance, with the solvers that cannot win cut off."""

import functools
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from bench import peers
from bench.peers import Objective, Outcome, Solve, Task
from bench.speed import overhead, problems, ratios, solvers
from bench.speed.settings import Settings
from bench.speed.timing import interleaved, timed
from bench.store import Record

_BEHIND_PEER = 1.25  # a peer is cut off at this many times the fastest peer's time so far
_BEHIND_OURS = 8  # or, until one has finished, at this many times ours
_GRACE = 0.2  # seconds more, since short runs are the noisiest
_LONGEST = 30.0  # seconds, for any solver
_PROBE = 4  # gradients in the run that compiles a solver


def large(settings: Settings) -> Iterator[Record]:
    everyone = (*solvers.ALL, peers.LEAN)
    for dtype in settings.precisions():
        for name in settings.problems(make.__name__ for make in problems.LARGE):
            objective, task = problems.load(name, settings.n, dtype)
            entries = race(objective, task, settings.solvers or everyone, settings.allowance(2))
            record = _record(name, task, entries)
            if "auto" in entries:
                record |= _beside_ours(objective, task, entries["auto"], settings.allowance(2))
            yield record


def _beside_ours(objective: Objective, task: Task, ours: Record, allowance: float) -> Record:
    """The times of its evaluations alone, and of the default stop, as shares of the run's."""
    solve, units = solvers.build("auto", objective), overhead.unit_loops(objective, task)
    calls = {
        "gtol": functools.partial(solve, task),
        "default": functools.partial(solve, task._replace(gtol=None)),
    }
    _, outcome = (call() for call in calls.values())  # This compiles them.
    seconds = interleaved(calls | units, allowance)
    evaluating = ratios.evaluating(ours, {name: seconds[name] / overhead.PASSES for name in units})
    default = {"share": seconds["default"] / seconds["gtol"], "success": bool(outcome.claimed)}
    jax.clear_caches()
    return {
        "evaluations_share": evaluating / seconds["gtol"],
        "default_stop": default | solvers.counts(outcome),
    }


def bounds(settings: Settings) -> Iterator[Record]:
    names = [s for s in settings.solvers if s not in peers.PEERS] or ["auto"]
    for name in settings.problems(["non_negative"]):
        objective, task = problems.load(name, settings.n, "float64")
        task = task._replace(bounds=(0.0, math.inf))
        entries = race(objective, task, [*names, "scipy_lbfgsb"], 0, behind_ours=math.inf)
        yield _record(name, task, entries)


def _record(name: str, task: Task, entries: dict[str, Record]) -> Record:
    size = {"dtype": task.x0.dtype.name, "n": task.x0.size}
    return {"problem": name, **size, "gtol": task.gtol, "solvers": entries}


def race(
    objective: Objective,
    task: Task,
    names: Sequence[str],
    allowance: float,
    behind_ours: float = _BEHIND_OURS,
) -> dict[str, Record]:
    """Run each solver once, then time ours and the two fastest peers in interleaved repeats."""
    objective_compile = _compile_objective(objective, task)
    ours = [name for name in names if name not in peers.PEERS]
    rivals = [name for name in peers.PEERS if name in names]
    entries: dict[str, Record] = {}
    solves = {name: solvers.build(name, objective) for name in names}

    def finishers(group: Sequence[str]) -> list[str]:
        solved = [name for name in group if name in entries and entries[name]["end"] == "solved"]
        return sorted(solved, key=lambda name: entries[name]["seconds"])

    for name in [*ours[:1], *rivals, *ours[1:]]:
        limit = _LONGEST
        if leaders := finishers(rivals):
            limit = entries[leaders[0]]["seconds"] * _BEHIND_PEER * (2 if name in ours else 1)
        elif name in rivals and (leaders := finishers(ours)):
            limit = entries[leaders[0]]["seconds"] * behind_ours
        limit = min(limit + _GRACE, _LONGEST)
        if name in peers.HOST_PEERS | peers.SMALL_PEERS:
            compiling = objective_compile
            seconds, outcome = timed(solves[name], task._replace(max_seconds=limit))
        else:
            compiling, seconds, outcome = run_compiled(solves[name], task, limit)
        verdict = peers.judge(objective, task, outcome)
        end = ending(verdict, seconds, limit)
        entries[name] = {"end": end, "seconds": seconds, "compile_seconds": compiling}
        entries[name] |= {"f": verdict.f, "gradient_norm": verdict.gradient_norm}
        entries[name] |= solvers.counts(outcome)

    finalists = finishers(ours) + finishers(rivals)[:2]
    calls = {name: functools.partial(solves[name], task) for name in finalists}
    first_round = {name: entries[name]["seconds"] for name in finalists}
    for name, seconds in interleaved(calls, allowance, first_round=first_round).items():
        entries[name]["seconds"] = seconds
    jax.clear_caches()
    return entries


def ending(verdict: peers.Verdict, seconds: float, limit: float) -> str:
    return "solved" if verdict.solved else "cut off" if seconds >= limit else "failed"


def _compile_objective(objective: Objective, task: Task) -> float:
    """Compile what the host peers call; the seconds that value and gradient together took."""
    x = np.asarray(task.x0)
    cold, warm = (timed(objective.value_and_gradient, x, *task.args)[0] for _ in range(2))
    jax.block_until_ready((objective.value(x, *task.args), objective.gradient(x, *task.args)))
    return max(cold - warm, 0.0)


def run_compiled(solve: Solve, task: Task, limit: float) -> tuple[float, float, Outcome]:
    """Compile time, warm time and outcome.

    A compiled loop cannot read a clock, so its budget of gradients grows until it takes `limit`.
    """
    budget = _PROBE
    cold, _ = timed(solve, task._replace(max_gradients=budget))
    seconds, outcome = timed(solve, task._replace(max_gradients=budget))
    compiling = max(cold - seconds, 0.0)
    while not outcome.claimed and seconds < limit and budget < task.max_gradients:
        # The shortest runs are mostly set-up, and would misjudge the cost of a gradient.
        aim = limit * (0.2 if seconds < limit / 20 else 1.2)
        budget = min(math.ceil(budget * aim / seconds), task.max_gradients)
        before = solvers.counts(outcome)
        seconds, outcome = timed(solve, task._replace(max_gradients=budget))
        if solvers.counts(outcome) == before and budget > 10 * before["gradients"]:
            break  # it gives up by itself
    return compiling, seconds, outcome
