"""Check the arguments of a solve, and turn them into a setup."""

import dataclasses
import math
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcg._base import checks, vectors
from jaxcg._base.checks import NEVER
from jaxcg._base.pytrees import Layout
from jaxcg._base.vectors import Vector
from jaxcg._core import history as histories
from jaxcg._core.setup import Limits, Setup
from jaxcg._core.stopping import default_tolerance
from jaxcg._domain.base import Domain
from jaxcg._domain.box import make_box
from jaxcg._objective.inspection import reads_last_inputs
from jaxcg._objective.objective import Objective, stage_objective, stage_preconditioner, stage_q
from jaxcg._precondition.base import Identity, Preconditioner
from jaxcg._precondition.given import Given, GivenFixed
from jaxcg._runtime import auto
from jaxcg._runtime.job import Job
from jaxcg._runtime.programs import programs_for
from jaxcg._runtime.stop import check

_DEFAULT_MAXITER = 10_000  # tuned
_MAX_MEMORY = 1000  # tuned: a step's own work grows with the square of this
_STEP_EVALUATIONS = 3  # derived: the start, one trial, and the evaluation that completes a result
_RESERVED_PROBES = 3  # derived: as many as a Wolfe search makes


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that the front ends share, as the user gave them."""

    fun: Any = None
    args: Any = ()
    rule: Any = "auto"
    line_search: Any = None
    gtol: Any = None
    gtol_rel: Any = None
    ftol: Any = None
    xtol: Any = None
    norm: Any = math.inf
    maxiter: Any = None
    max_evals: Any = None
    max_step: Any = None
    jac: Any = None
    has_aux: bool = False
    lower: Any = None
    upper: Any = None
    preconditioner: Any = None
    memory: Any = None
    history: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(**{field.name: arguments[field.name] for field in dataclasses.fields(cls)})


def prepare(options: Options, layout: Layout, x: Vector, frozen: tuple[Any, ...]) -> Job:
    o = options
    length = _history_length(o.maxiter) if o.history else 0
    objective = stage_objective(
        o.fun, o.args, jac=o.jac, has_aux=o.has_aux, layout=layout, x=x, frozen=frozen
    )
    setup = make_setup(
        options,
        layout=layout,
        x=x,
        frozen=frozen,
        objective=objective,
        value_dtype=objective.value_dtype,
        fused=objective.fused,
    )
    programs = programs_for(setup)
    return Job(setup=setup, programs=programs, history_length=length, layout=layout, frozen=frozen)


def make_setup(
    o: Options,
    *,
    layout: Layout,
    x: Vector,
    frozen: tuple[Any, ...] = (),
    objective: Objective | None = None,
    value_dtype: Any,
    fused: bool,
    **settled: Any,
) -> Setup:
    """With no `objective` the caller evaluates f. If it is `fused`, each value has a gradient.

    The `memory` and whether to `learn` may be `settled` already, by a state.
    """
    wishes: dict[str, Any] = {
        "memory": check_memory(o.memory),
        "learn": check_learning(o.preconditioner),
    }
    unbounded = o.lower is None and o.upper is None
    domain = Domain() if unbounded else make_box(layout, x, o.lower, o.upper)
    gtol_of_value = o.gtol if callable(o.gtol) else None
    exact_steps = o.ftol is not None or o.xtol is not None or gtol_of_value or objective is None
    choice = auto.choose(
        rule=o.rule,
        line_search=o.line_search,
        preconditioner=_preconditioner(o.preconditioner, layout, x, frozen),
        domain=domain,
        x=x,
        eps=vectors.epsilon((*x, jax.ShapeDtypeStruct((), value_dtype))),
        objective=objective,
        may_probe=not fused,
        may_interpolate=not exact_steps,
        **(wishes | settled),
    )
    needs_values = o.history or fused or o.ftol is not None or gtol_of_value or objective is None
    method = dataclasses.replace(
        choice.method,
        reads_values=bool(choice.method.reads_values or needs_values),
        confirms=o.gtol is None and o.gtol_rel is None,
        costs=check.costs(x),
        norm=_norm_order(o.norm),
        gtol_of_value=gtol_of_value,
    )
    return Setup(
        method=method,
        objective=objective,
        domain=domain,
        preconditioner=choice.preconditioner,
        q=None if method.search.q is None else stage_q(method.search.q, layout, x),
        limits=_limits(o, method.eps, vectors.scalar_dtype(x)),
    )


def check_memory(memory: Any) -> int | None:
    pairs = None if memory is None else checks.whole("memory", memory, 0)
    if pairs and pairs > _MAX_MEMORY:
        raise ValueError(f"memory is {pairs} pairs, but the limit is {_MAX_MEMORY}.")
    return pairs


def check_learning(preconditioner: Any) -> bool | None:
    """Whether to learn a preconditioner, or None if that is left to the rule."""
    if preconditioner is None:
        return None
    if isinstance(preconditioner, str) and checks.spelling(preconditioner) == "auto":
        return True
    if isinstance(preconditioner, bool | np.bool_):
        return bool(preconditioner)
    if callable(preconditioner):
        return False
    raise TypeError(
        "preconditioner must be a function (g, x) that applies an approximate inverse Hessian, "
        f'such as lambda g, x: g / diagonal, or "auto" or False. It is {preconditioner!r:.100}.'
    )


def _preconditioner(given: Any, layout: Layout, x: Vector, frozen: Any) -> Preconditioner:
    if not callable(given):
        return Identity()
    function = stage_preconditioner(given, layout, x, frozen)
    return (Given if reads_last_inputs(function, len(x)) else GivenFixed)(function=function)


def _limits(o: Options, eps: float, dtype: np.dtype) -> Limits:
    automatic = o.gtol is None and o.gtol_rel is None
    unset = default_tolerance(eps) if automatic and o.ftol is None and o.xtol is None else 0
    evaluations = checks.count("max_evals", NEVER if o.max_evals is None else o.max_evals, 1)
    return Limits(
        gtol=_tolerance("gtol", unset if o.gtol is None or callable(o.gtol) else o.gtol, dtype),
        gtol_rel=_tolerance("gtol_rel", unset if o.gtol_rel is None else o.gtol_rel, dtype),
        ftol=None if o.ftol is None else _tolerance("ftol", o.ftol, dtype),
        xtol=None if o.xtol is None else _tolerance("xtol", o.xtol, dtype),
        max_step=None if o.max_step is None else check_max_step(o.max_step, dtype),
        budget=evaluations,
        nit=checks.count("maxiter", _DEFAULT_MAXITER if o.maxiter is None else o.maxiter, 0),
        nfev=evaluations,
        njev=evaluations,
        # A tiny budget must still allow a step.
        probes=(evaluations - _STEP_EVALUATIONS).clip(0, _RESERVED_PROBES),
    )


def check_max_step(max_step: Any, dtype: np.dtype) -> Any:
    if not checks.is_traced(max_step) and checks.real("max_step", max_step) <= 0:
        raise ValueError(f"max_step must be positive, but it is {max_step}.")
    return _tolerance("max_step", max_step, dtype)


def _tolerance(name: str, value: Any, dtype: np.dtype) -> Any:
    if isinstance(value, jax.core.Tracer):
        return checks.traced_scalar(name, value).astype(dtype)
    number = checks.real(name, value)
    if number < 0:
        raise ValueError(f"{name} cannot be negative, but it is {value}.")
    rounded = dtype.type(min(number, float(np.finfo(dtype).max)))
    return np.nextafter(rounded, dtype.type(0)) if float(rounded) > number else rounded


def _norm_order(norm: Any) -> float:
    if isinstance(norm, str) and norm.lower() in ("inf", "max"):
        return math.inf
    order = checks.real("norm", norm)
    if order < 1:
        raise ValueError(f"norm must be 1 or more, such as 2 or inf, but it is {norm}.")
    return order


def _history_length(maxiter: Any) -> int:
    if checks.is_traced(maxiter):
        raise TypeError("history=True holds maxiter + 1 entries, so maxiter cannot be traced.")
    asked = _DEFAULT_MAXITER if maxiter is None else checks.real("maxiter", maxiter)
    return histories.check_length(checks.whole("maxiter", min(asked, sys.maxsize), 0) + 1)
