"""The Hessian at a solution, balanced so that it can be solved with in any units."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._domain.base import Domain
from jaxcg._objective import differences, hessian
from jaxcg._objective.objective import Objective
from jaxcg._precondition.learned import diagonal
from jaxcg._precondition.learned.probing import Site
from jaxcg._runtime import linear
from jaxcg._runtime.linear import Operator

_EVEN = 10  # tuned: scales within this factor are mostly noise, which would slow the solve


class Restriction(NamedTuple):
    domain: Domain
    g: Vector
    free: Operator  # the part of a vector along which x may move


_NONE = Restriction(domain=Domain(), g=(), free=lambda v: v)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Curvature:
    objective: Objective
    x: Vector
    roots: Vector  # of the weights that balance it
    restriction: Restriction = _NONE

    @classmethod
    def at(cls, objective: Objective, x: Vector, restriction: Restriction = _NONE) -> "Curvature":
        exact, constant = hessian.has_forward_mode(objective, x), jax.lax.stop_gradient
        domain, g, free = restriction
        fixed, point = constant((objective, x))

        def multiply(v: Vector, weights: Vector) -> Vector:
            v = free(v)
            if exact:
                product = hessian.product(fixed, point, 1.0, v)
            else:
                product = differences.product(fixed, point, v, tuple(map(jnp.sqrt, weights)))
            return constant(free(domain.bend(x, g, v, product)))

        site = Site(domain=Domain(), x=point, g=vectors.widen(point), seed=jnp.int32(0))
        weights = diagonal.equilibrate(site, multiply, by_sizes=not exact).weights
        inverses = domain.pooled(tuple(map(jax.lax.rsqrt, weights)))
        roots, least = tuple(1 / v for v in inverses), 1 / vectors.max_abs(inverses)
        even = vectors.max_abs(roots) <= _EVEN * least
        roots = tuple(jnp.where(even, least.astype(root.dtype), root) for root in roots)
        return cls(objective=objective, x=x, roots=constant(roots), restriction=restriction)

    @property
    def precision(self) -> float:
        """Of a product."""
        eps, exact = vectors.epsilon(self.x), hessian.has_forward_mode(self.objective, self.x)
        return eps if exact else eps**differences.PRECISION_POWER

    def operator(self) -> Operator:
        """Across a manifold it is given the curvature that it has along it, so it is regular."""
        objective, x, (domain, g, free) = self.objective, self.x, self.restriction
        plain: Callable[[Vector], Vector]
        if hessian.has_forward_mode(objective, x):
            plain = jax.linearize(lambda x: objective.evaluate(x).g, x)[1]
        else:
            plain = functools.partial(differences.product, objective, x, roots=self.roots)

        def multiply(v: Vector) -> Vector:
            along = free(v)
            product = free(domain.bend(x, g, along, plain(vectors.cast_like(along, x))))
            if not domain.is_curved:
                return product
            across = zip(vectors.subtract(v, domain.tangential(x, v)), self.roots, strict=True)
            return vectors.add(product, tuple(leaf / root / root for leaf, root in across))

        return multiply

    def solve(self, b: Vector, preconditioner: Operator | None = None) -> Vector:
        """A linear solve that JAX can transpose. It works on real parts, where H is symmetric."""
        split, join = vectors.real_parts, functools.partial(vectors.from_real_parts, like=b)
        roots = tuple(
            root for root, leaf in zip(self.roots, b, strict=True) for _ in split((leaf,))
        )

        def on_parts(operator: Operator) -> Operator:
            return lambda v: split(operator(join(v)))

        def run(product: Operator, rhs: Vector) -> Vector:
            given = preconditioner and on_parts(preconditioner)
            return linear.solve(product, rhs, roots, given, self.precision)

        # The transpose needs every leaf to depend on the tangents, even one that is simply zero.
        tie = 0 * vectors.total(map(jnp.sum, split(b)))
        rhs = tuple(part + tie.astype(part.dtype) for part in split(b))
        return join(
            jax.lax.custom_linear_solve(on_parts(self.operator()), rhs, run, symmetric=True)
        )
