"""jaxcg itself, called bare as a user would."""

import ast
import contextlib
from typing import Any

from bench.peers.common import Objective, Outcome, Solve, Task


def parse(name: str) -> dict[str, Any]:
    """Turn "auto:memory=0" into keywords of `jaxcg.minimize`."""
    rule, *settings = name.split(":")
    keywords: dict[str, Any] = {"rule": rule}
    for setting in settings:
        keyword, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"In the solver {name!r}, write {setting!r} as keyword=value.")
        keywords[keyword] = text
        with contextlib.suppress(ValueError, SyntaxError):  # a bare word is a string
            keywords[keyword] = ast.literal_eval(text.capitalize())  # false too
    return keywords


def minimize(objective: Objective, **keywords: Any) -> Solve:
    """`jaxcg.minimize`; `keywords` override what the task sets."""
    import jaxcg

    def solve(task: Task) -> Outcome:
        budget = task.max_gradients
        # max_evals limits values too, which the budget does not. `judge` holds jaxcg to the budget.
        settings = {"gtol": task.gtol, "max_evals": 2 * budget, "maxiter": budget}
        if task.bounds is not None:
            settings["lower"], settings["upper"] = task.bounds
        result = jaxcg.minimize(objective.value, task.x0, task.args, **(settings | keywords))
        return Outcome(
            result.x, result.nfev, result.njev, result.nit, result.success, result.status
        )

    return solve
