"""From the user's arguments to a domain."""

from typing import Any

from jaxcg._base.vectors import Vector
from jaxcg._problem.domains.base import Domain
from jaxcg._problem.domains.box import make_box
from jaxcg._problem.domains.curved import Curved, check_manifolds
from jaxcg._problem.domains.l1 import L1, check_weights
from jaxcg._problem.pytrees import Layout


def make_domain(
    layout: Layout, x: Vector, *, lower: Any, upper: Any, l1: Any, manifold: Any
) -> Domain:
    given: dict[str, tuple[Any, ...]] = {}
    flat = Domain()
    if not (lower is None and upper is None and l1 is None):
        box, weights = make_box(layout, x, lower, upper), check_weights(layout, x, l1)
        given = {"lower": box.lower, "upper": box.upper, "l1": weights}
        penalised = any(w is not None for w in weights)
        flat = L1(**vars(box), weights=weights) if penalised else box
    if manifold is None or not any(manifolds := check_manifolds(layout, x, manifold)):
        return flat
    for name, parts in given.items():
        if any(m and part is not None for m, part in zip(manifolds, parts, strict=True)):
            raise ValueError(
                f"{name} and manifold cannot apply to the same leaf, since the move back onto the "
                f"manifold would undo what {name} does. Give one of them None for that leaf."
            )
    return Curved(others=flat, manifolds=manifolds)
