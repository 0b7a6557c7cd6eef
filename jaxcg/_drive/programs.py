"""The one cache of compiled programs. They are kept for as long as the objective's trace is."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxcg._base import flow
from jaxcg._base.kernels import regrouped
from jaxcg._iteration.setup import Setup
from jaxcg._problem.inspection import is_self_contained
from jaxcg._problem.objective import Objective

T = TypeVar("T")
_KEPT = 64  # tuned: methods for one objective, enough to go through every rule


class Programs:
    """Compiles functions whose first argument is a setup or an objective."""

    def __init__(self, objective: Objective | None = None) -> None:
        self.regroups = objective is None or is_self_contained(objective)
        self._compiled: dict[Hashable, Any] = {}
        self.pass_seconds: dict[Hashable, float] = {}  # how long each kind of pass last took

    def call(
        self,
        function: Callable[..., T],
        first: Any,
        *args: Any,
        donate: bool = False,
        visible: bool = False,
        **static: Any,
    ) -> T:
        """Keywords are static. With `donate`, the result may reuse the first of `args`.

        A program that must stay `visible` to JAX's transformations is not regrouped.
        """
        # It goes in as bare leaves: JAX's global caches would keep its traces alive.
        leaves, structure = jax.tree.flatten(first)
        key = function, structure, donate, *static.items()
        if (compiled := self._compiled.get(key)) is None:
            regroups = self.regroups and not visible

            def plain(leaves: list[Any], *args: Any) -> T:
                return function(jax.tree.unflatten(structure, leaves), *args, **static)

            def flat(leaves: list[Any], *args: Any) -> T:
                with flow.varying_as(args):
                    return regrouped(plain, leaves, *args) if regroups else plain(leaves, *args)

            flat.__name__ = f"jaxcg_{function.__name__.lstrip('_')}"
            compiled = self._compiled[key] = jax.jit(flat, donate_argnums=(1,) if donate else ())
        return compiled(leaves, *args)


_without_objective: dict[Hashable, Programs] = {}


def programs_for(owner: Setup | Objective, *types: Hashable) -> Programs:
    """Where the host evaluates f, give x's `types`, so that each size can be evicted by itself."""
    objective, method = (owner.objective, owner.method) if isinstance(owner, Setup) else (owner, 0)
    cache = _without_objective if objective is None else objective.fun.trace.programs
    key = method, jax.tree.structure(owner), *types
    try:
        programs = cache.pop(key, None) or Programs(objective)
        cache[key] = programs  # now the newest
    except TypeError:  # a rule that cannot be hashed, and so may change in place
        return Programs(objective)
    for oldest in list(cache)[:-_KEPT]:
        del cache[oldest]
    return programs
