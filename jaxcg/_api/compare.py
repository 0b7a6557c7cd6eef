"""Try several rules on one problem."""

import contextlib
import dataclasses
import importlib.util
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcg._api.minimize import minimize
from jaxcg._base import modes
from jaxcg._base.checks import is_traced
from jaxcg._base.status import Status
from jaxcg._iteration.history import History
from jaxcg.rules import _table as table
from jaxcg.rules._describe import describe

_DEFAULT_RULES = ("auto", "hz", "prp+", "cddy", "dsdl2")
_REFUSED = {
    "rule": "Name the rules to try with rules=.",
    "state": "A state belongs to one rule: start them all from result.x instead.",
    "checkpoint": "A checkpoint belongs to one rule.",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """What one rule achieved: a `Result` with its timings, and no vector other than `x`.

    Attributes:
        status, success, message, x, fun, aux, grad_norm, nit, nfev, njev: as in `Result`.
        seconds, compile_seconds: the time of the solve itself, and of compiling it.
        history: a `History` of `nit + 1` entries.
    """

    status: Status
    success: bool
    fun: float
    grad_norm: float
    nit: int
    nfev: int
    njev: int
    seconds: float
    compile_seconds: float
    message: str = dataclasses.field(repr=False)
    x: Any = dataclasses.field(repr=False)
    aux: Any = dataclasses.field(repr=False)
    history: History = dataclasses.field(repr=False)


@modes.shielded
def compare(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    rules: Any = _DEFAULT_RULES,
    plot: bool | str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Outcome]:
    """Solve one problem with each of several rules, print a table, and plot their convergence.

    Rules that succeed come first, by fewest evaluations, and then the others, by lowest f. The
    seconds exclude compilation, and include the recording of the history.

    Example:
        outcomes = jaxcg.compare(fun, x0, rules=["auto", "hz", "sdycg"], plot="rules.png")
        best = next(iter(outcomes))

    Args:
        fun, x0, args: as for `minimize`.
        rules: a name or a rule, a list of them, or a mapping from labels to them.
        plot: a path at which to save the plot, True to draw it on a new pyplot figure, or False.
            By default it is drawn if matplotlib is installed. `pyplot.show()` is left to you.
        **options: further keywords of `minimize`, the same for every rule.

    Returns:
        An `Outcome` for each label, best first.
    """
    for name, advice in _REFUSED.items():
        if options.get(name) is not None:
            raise TypeError(f"compare does not take {name}=. {advice}")
    options.pop("rule", None)
    if is_traced((x0, args, options)):
        raise TypeError("compare prints and times, so it cannot be used inside jit, vmap or grad.")
    labelled, target = _label(rules), _plot_target(plot)

    found = {
        label: _solve(fun, x0, args, {**options, "rule": rule, "history": True})
        for label, rule in labelled.items()
    }
    outcomes = dict(sorted(found.items(), key=lambda item: _rank(item[1])))
    print(_tabulate(outcomes))
    if target:
        _draw(outcomes, target)
    return outcomes


def _label(rules: Any) -> dict[str, Any]:
    """Each rule, checked, under a label of its own."""
    if isinstance(rules, Mapping):
        pairs = [(str(label), rule) for label, rule in rules.items()]
    else:
        several = isinstance(rules, Iterable) and not (isinstance(rules, str) or callable(rules))
        listed = rules if several else [rules]
        pairs = [(str(r) if isinstance(r, str) else describe(r), r) for r in listed]
    if not pairs:
        raise ValueError("rules is empty. jaxcg.available_rules() lists the names.")
    labelled: dict[str, Any] = {}
    for name, rule in pairs:
        label, repeat = name, 1
        while label in labelled:
            repeat += 1
            label = f"{name} ({repeat})"
        labelled[label] = table.get(rule)
    return labelled


def _solve(fun: Any, x0: Any, args: Any, options: dict[str, Any]) -> Outcome:
    # Limits are data, so a run of one evaluation compiles the program that the real run uses.
    rehearsal: dict[str, Any] = options | {"max_evals": 1, "callback": None, "progress": False}
    started = time.perf_counter()
    jax.block_until_ready(minimize(fun, x0, args, **rehearsal))
    warm = time.perf_counter()
    with _compilations() as spans:  # any that the rehearsal could not foresee
        result = jax.block_until_ready(minimize(fun, x0, args, **options))
    seconds, late = time.perf_counter() - warm, _covered(spans)

    nit = int(result.nit)
    history = jax.tree.map(lambda column: np.asarray(column)[: nit + 1].copy(), result.history)
    return Outcome(
        status=Status(int(result.status)),
        success=bool(result.success),
        fun=float(result.fun),
        grad_norm=float(history.grad_norm[-1]),
        nit=nit,
        nfev=int(result.nfev),
        njev=int(result.njev),
        seconds=max(seconds - late, 0),
        compile_seconds=warm - started + late,
        message=result.message,
        x=result.x,
        aux=result.aux,
        history=history,
    )


@contextlib.contextmanager
def _compilations() -> Iterator[list[tuple[float, float]]]:
    """Collect the start and end of each stretch of tracing, lowering or compiling."""
    spans = []

    def listen(event: str, start_time: float, end_time: float, **details: Any) -> None:
        if "/compile/" in event:
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


def _covered(spans: list[tuple[float, float]]) -> float:
    """The time within at least one span: they nest."""
    total, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def _rank(outcome: Outcome) -> tuple[int, float]:
    if outcome.success:
        return 0, outcome.nfev + outcome.njev
    return (1, outcome.fun) if math.isfinite(outcome.fun) else (2, 0)


def _tabulate(outcomes: dict[str, Outcome]) -> str:
    rows = [["rule", "status", "f", "gradient", "steps", "nfev", "njev", "seconds", "compile"]]
    for label, o in outcomes.items():
        numbers = f"{o.fun:.8g}", f"{o.grad_norm:.1e}", *map(str, (o.nit, o.nfev, o.njev))
        times = f"{o.seconds:.4f}", f"{o.compile_seconds:.2f}"
        rows.append([label, o.status.name.lower().replace("_", " "), *numbers, *times])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{'<' if i < 2 else '>'}{width}" for i, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, row, formats)) for row in rows)


def _plot_target(plot: Any) -> bool | Path:
    """Whether or where to plot, checked before the solves rather than after them."""
    if not isinstance(plot, bool | str | os.PathLike | None):
        raise TypeError(f"plot must be True, False or a file's path, not {plot!r:.100}.")
    if plot is False:
        return False
    if importlib.util.find_spec("matplotlib") is None:
        if plot is None:
            return False
        raise ImportError('The plot needs matplotlib: pip install "jaxcg[plot]", or plot=False.')
    if plot is None or plot is True:
        return True
    from matplotlib.backend_bases import FigureCanvasBase

    path, kinds = Path(plot).expanduser(), FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise ValueError(f"plot is {str(plot)!r}, but it must end in one of: {', '.join(kinds)}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save the plot: there is no directory {path.parent}.")
    return path


def _draw(outcomes: dict[str, Outcome], target: bool | Path) -> None:
    if isinstance(target, Path):  # without pyplot, so with no display and no figure left open
        from matplotlib.figure import Figure

        figure = Figure((10, 4), layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(10, 4), layout="constrained")
    values = np.concatenate([outcome.history.fun for outcome in outcomes.values()])
    lowest = values.min(where=np.isfinite(values), initial=np.inf)
    left, right = figure.subplots(1, 2, sharex=True)
    for axes, name in ((left, "f above the lowest found"), (right, "gradient norm")):
        axes.set(xlabel="gradient evaluations", ylabel=name, yscale="log")
    for index, (label, outcome) in enumerate(outcomes.items()):
        history, dashes = outcome.history, ("-", "--", ":", "-.")[index // 10 % 4]
        with np.errstate(invalid="ignore"):
            excess = history.fun - lowest
        for axes, heights in ((left, excess), (right, history.grad_norm)):
            shown = np.where(heights > 0, heights, np.nan)
            axes.plot(history.njev, shown, linestyle=dashes, label=label)
    columns = 1 + len(outcomes) // 18
    figure.legend(right.lines, list(outcomes), loc="outside right upper", ncols=columns)
    if isinstance(target, Path):
        figure.savefig(target)
