"""The objective around the point at which a stop is proposed."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import vectors, xla
from jaxcg._base.signs import random_signs
from jaxcg._base.vectors import Vector
from jaxcg._core import trial as trials
from jaxcg._core.setup import Setup
from jaxcg._core.state import State
from jaxcg._objective import hessian
from jaxcg._precondition.learned import probing
from jaxcg._precondition.learned.probing import Site


@dataclasses.dataclass(frozen=True)
class Local:
    """Gradients, curvatures and changes of f are in the state's scaled units."""

    setup: Setup
    state: State

    @property
    def site(self) -> Site:
        state = self.state
        return Site(domain=self.setup.domain, x=state.x, g=state.g, seed=state.nit)

    @property
    def g(self) -> Vector:
        return self.setup.domain.reduced_gradient(self.state.x, self.state.g)

    @property
    def exact(self) -> bool:
        """Whether products come from forward mode."""
        return hessian.has_forward_mode(self.setup.objective, self.state.x)

    @property
    def price(self) -> int:
        """Of a product, in gradients."""
        return 2 if self.exact else 1

    @property
    def size(self) -> jax.Array:
        """The largest that any variable is known to have been."""
        return jnp.maximum(self.state.monitor.x_size, longest(self.state.x))

    @property
    def fallen(self) -> jax.Array:
        return self._scaled(self.state.monitor.fallen)

    @property
    def value(self) -> jax.Array:
        return self._scaled(abs(self.state.value))

    def after(self, scalar: Any) -> "Local":
        """For work that must wait for `scalar`. XLA would do parts of it early, and store them."""
        x, g, nit, _ = xla.apart((self.state.x, self.state.g, self.state.nit, scalar))
        return Local(self.setup, self.state.replace(x=x, g=g, nit=nit))

    def _scaled(self, value: jax.Array) -> jax.Array:
        return (value * self.state.scale).astype(self.state.scale.dtype)

    def change_to(self, value: jax.Array) -> jax.Array:
        return self._scaled(value - self.state.value)

    def affordable(self, most: int) -> jax.Array:
        """So many products, or as many as the limits allow."""
        limits, state = self.setup.limits, self.state
        left = jnp.minimum(limits.njev - state.njev, limits.nfev - state.nfev)
        return jnp.minimum(left // self.price, most)

    def allowed(self, step: Any, d: Vector) -> Any:
        return trials.shorten(self.setup, step, d)

    def multiply(self, v: Vector, size: Any = None) -> Vector:
        """The Hessian times v, on any manifold. A difference moves x by a share of `size`."""
        domain, x = self.setup.domain, self.state.x
        v = domain.tangential(x, v)
        return domain.tangential(x, domain.bend(x, self.state.g, v, self._product(v, size)))

    def _product(self, v: Vector, size: Any) -> Vector:
        setup, state = self.setup, self.state
        if self.exact:
            return hessian.product(setup.objective, probing.off_zero(state.x), state.scale, v)
        limits = {"eps": setup.method.eps, "size": size, "longest": setup.limits.max_step}
        point, step = hessian.beside(setup.domain, state.x, v, **limits)
        moved = setup.objective.evaluate(point, state.scale, with_value=False)
        return hessian.difference(state.g, moved.g, step)

    def signs(self, count: Any) -> Vector:
        site = self.site
        seeds = (probing.seed_for(site, count, i) for i in range(len(site.x)))

        def leaf(like: jax.Array, seed: jax.Array) -> jax.Array:
            real = random_signs(like, seed)
            if like.dtype.kind != "c":
                return real
            return jax.lax.complex(real, random_signs(like, ~seed))

        return site.free(tuple(map(leaf, site.g, seeds)))


def longest(v: Vector) -> jax.Array:
    """The largest finite size."""
    sizes = map(abs, vectors.widen(v))
    return functools.reduce(
        jnp.maximum, (xla.fused_max(jnp.where(s < jnp.inf, s, 0)) for s in sizes)
    )
