"""Functions from rules to rules. Each takes a rule or a rule's name."""

from collections.abc import Callable
from typing import Any

from jaxcg._base import checks
from jaxcg.rules import _combinators as combinators
from jaxcg.rules._combinators import Past
from jaxcg.rules._iterate import Iterate, Rule
from jaxcg.rules._table import get


def clip(
    rule: Rule | str, lower: float | Rule | str = 0.0, upper: float | Rule | str = float("inf")
) -> Rule:
    """Keep beta between two limits, each a number or another rule's beta. `lower` wins a clash.

    `clip("prp")` is prp+, and `clip("hs", 0, "dy")` is hdy.
    """

    def limit(name: str, value: Any) -> Rule | float:
        return get(value) if isinstance(value, str) or callable(value) else checks.real(name, value)

    return combinators.Clip(get(rule), lower=limit("lower", lower), upper=limit("upper", upper))


def hybrid(condition: Callable[[Iterate], Any], rule: Rule | str, otherwise: Rule | str) -> Rule:
    """Follow `rule` at the steps where `condition(it)` holds, and `otherwise` at the rest."""
    if not callable(condition):
        raise TypeError(f"condition must be a function of the Iterate, not {condition!r}.")
    return combinators.Hybrid(condition, rule=get(rule), otherwise=get(otherwise))


def hu_wan(rule: Rule | str) -> Rule:
    """Put any beta in Hu and Wan's (2013) family: `g.d = -|g|^2` whatever the step.

    Beta is clipped to Fletcher-Reeves's in size (eq. 7), and theta then follows from eq. 6.
    """
    return combinators.HuWan(get(rule))


def with_past(rule: Callable[[Iterate, Past], Any], depth: int = 2) -> Rule:
    """Make a rule of `rule(it, past)`, which reads the last `depth` gradients and directions.

    It holds `2 * (depth - 1)` more vectors.
    """
    if not callable(rule):
        raise TypeError(f"with_past needs a function rule(it, past), not {rule!r}.")
    return combinators.WithPast(rule, depth=checks.whole("depth", depth, 1))


def powell_restart(rule: Rule | str, threshold: float = 0.2) -> Rule:
    """Restart when successive gradients overlap: `|g.old_g| >= threshold * |g|^2`."""
    return combinators.PowellRestart(get(rule), threshold=checks.between("threshold", threshold, 0))


def periodic_restart(rule: Rule | str, period: int | None = None) -> Rule:
    """Restart every `period` steps; by default, as many as there are unknowns."""
    period = None if period is None else checks.whole("period", period, 1)
    return combinators.PeriodicRestart(get(rule), period=period)


def descent_restart(rule: Rule | str, least: float = 0.01) -> Rule:
    """Restart unless the new direction has sufficient descent: `g.d <= -least * |g|^2`."""
    return combinators.DescentRestart(get(rule), least=checks.between("least", least, 0))


def adaptive_restart(rule: Rule | str, streak: int = 3, tolerance: float = 1e-3) -> Rule:
    """Dai and Kou's (2013) policy: restart on entering a region where f is quadratic.

    That is after `streak` steps whose change in f matches the trapezoid of their slopes to
    `tolerance`, unless all since the last restart did. It also restarts after 6n steps.
    """
    return combinators.AdaptiveRestart(
        get(rule),
        streak=checks.whole("streak", streak, 1),
        tolerance=checks.between("tolerance", tolerance, 0),
    )
