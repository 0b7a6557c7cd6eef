"""Each paper's line search, stopping test and iteration limit."""

from typing import Any

import jax

from jaxcg._base import checks
from jaxcg.line_search import Armijo, StrongWolfe


def _relative_to_value(value: jax.Array) -> jax.Array:
    return 1e-5 * (1 + abs(value))


def _wolfe(c1: float, c2: float, gtol: Any, maxiter: int) -> dict[str, Any]:
    search = StrongWolfe(c1, c2, approximate=False)
    return {"line_search": search, "gtol": gtol, "norm": 2, "maxiter": maxiter}


_PRESETS = {
    "zhou-ni": _wolfe(1e-4, 0.1, 1e-5, 500),  # the paper gives no c1 or c2: the textbook ones
    "liu-du-wang": _wolfe(0.01, 0.1, 1e-6, 9999),
    "hu-wan": {"line_search": Armijo(approximate=False), "norm": 2},  # it gives no constants
    "aminifard": _wolfe(1e-4, 0.99, _relative_to_value, 10_000),
    "liu-ma-yin-1": _wolfe(0.1, 0.25, 1e-6, 2000),
    "liu-ma-yin-2": _wolfe(0.001, 0.1, 1e-6, 2000),
}


def preset(name: str) -> dict[str, Any]:
    """A paper's settings, as keywords: `minimize(f, x0, rule="cddy", **preset("liu-du-wang"))`.

    The names are zhou-ni, liu-du-wang, hu-wan, aminifard, and liu-ma-yin-1 and liu-ma-yin-2 for
    that paper's two tables. The searches are exact, as in the papers, not approximate.
    """
    if not isinstance(name, str):
        raise TypeError(f"A preset is chosen by its name, not by {name!r}.")
    return dict(checks.look_up("preset", name, _PRESETS))
