"""The iteration of `minimize`, for those who own the loop."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcg._api.options import Options, open_start, prepare
from jaxcg._base import checks, modes
from jaxcg._base.checks import NEVER
from jaxcg._base.status import Status
from jaxcg._base.vectors import Vector
from jaxcg._drive import opening, traced
from jaxcg._drive.host import HostRun
from jaxcg._drive.job import Job
from jaxcg._drive.lanes import visible_lanes
from jaxcg._drive.memory_plan import MemoryPlan, held_budget
from jaxcg._drive.result import Result, held_state
from jaxcg._iteration.state import State
from jaxcg._problem.pytrees import Layout


class Solver:
    """Take steps one at a time. The arguments are those of `minimize`, but for the loop's own.

    So it has no `callback`, `progress`, `max_time`, `state`, `checkpoint` or `checkpoint_every`.

    Each method returns a `Result`, whose status is `Status.RUNNING` until the run ends, and works
    inside `jit`, `vmap` and `scan`. The limits count from `init`. Outside those, `init` traces f
    and the steps reuse that trace.

    Example:
        solver = jaxcg.Solver(fun, rule="sdycg")
        result = solver.init(x0)
        while result.status == jaxcg.Status.RUNNING:
            result = solver.step(result)
    """

    @checks.refusing_scipys_keywords
    def __init__(
        self,
        fun: Callable[..., Any],
        args: Any = (),
        *,
        rule: Any = "auto",
        line_search: Any = None,
        gtol: Any = None,
        gtol_rel: Any = None,
        ftol: Any = None,
        xtol: Any = None,
        norm: float = math.inf,
        maxiter: Any = None,
        max_evals: Any = None,
        max_step: Any = None,
        jac: Callable[..., Any] | bool | None = None,
        has_aux: bool = False,
        lower: Any = None,
        upper: Any = None,
        l1: Any = None,
        manifold: Any = None,
        carry: Any = None,
        preconditioner: Callable[[Any, Any], Any] | str | bool | None = None,
        memory: int | None = None,
        history: bool = False,
    ) -> None:
        self._options = Options.among(locals())
        self._last: tuple[Any, Job] | None = None

    @modes.shielded
    def init(self, x0: Any) -> Result:
        """Evaluate the start."""
        layout, x, frozen = open_start(self._options, x0)
        job = self._prepare(layout, x, frozen)
        plan = MemoryPlan.within(
            held_budget(visible_lanes((x, job.setup))), job.setup, x, frugal=True
        )
        on_host = not checks.is_tracing((x, job.setup))
        return self._run(job, opening.begin(job, x, plan, on_host=on_host), np.int32(0))

    @modes.shielded
    def step(self, result: Result) -> Result:
        """Take one accepted step. A run that has ended is returned as it is."""
        return self._advance(self._job(result), result, held_state(result).nit + 1)

    @modes.shielded
    def run(self, start: Any) -> Result:
        """Run to the end, from a starting point or from an earlier result of this solver."""
        result = start if isinstance(start, Result) else self.init(start)
        return self._advance(self._job(result), result, NEVER)

    def _prepare(self, layout: Layout, x: Vector, frozen: tuple[Any, ...]) -> Job:
        job = prepare(self._options, layout, x, frozen)
        traced = checks.is_tracing((x, job.setup))
        self._last = None if traced else (_kind(layout, x, frozen), job)
        return job

    def _job(self, result: Any) -> Job:
        if not isinstance(result, Result):
            raise TypeError(
                f"Pass the Result that init or step returned, not a {type(result).__name__}."
            )
        start = result._layout, held_state(result).x, result._frozen
        known = self._last and not checks.is_tracing(start[1:]) and self._last[0] == _kind(*start)
        job = self._last[1] if self._last and known else self._prepare(*start)
        wanted = opening.signature(job.setup, held_state(result).x)
        opening.check_signature("That result", held_state(result).signature, wanted)
        return job

    def _advance(self, job: Job, result: Result, pause: Any) -> Result:
        return self._run(job, held_state(result), pause, result.status)

    def _run(self, job: Job, state: State, pause: Any, status: Any = Status.RUNNING) -> Result:
        """The caller keeps its results, so no state is donated or changes its structure."""
        if checks.is_tracing((state, job.setup, status)):
            pause = jnp.where(status == Status.RUNNING, pause, 0).astype(jnp.int32)
            return traced.run(job, state, pause, MemoryPlan.of(job.setup, state))
        last = int(pause) if int(status) == Status.RUNNING else 0
        job = dataclasses.replace(job, donates=False)
        return job.result(*HostRun(job, state, grows=False, last=last).run())


def _kind(layout: Layout, x: Vector, frozen: tuple[Any, ...]) -> Any:
    """What a job is good for. It holds the frozen arrays, so their identities stay theirs."""
    return layout, [(leaf.shape, leaf.dtype) for leaf in x], list(map(id, frozen))
