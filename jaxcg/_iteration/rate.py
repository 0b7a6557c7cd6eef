"""How fast a run is converging, and whether it is slow enough to repay measuring the Hessian."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# All are tuned on the hard set and on the well-conditioned problems.
_WINDOW = 20  # gradients between reviews, or a quarter of the run so far if that is more
_WORTH = 60  # a run that should end within so many gradients is left alone
_TINY_RUN = 200  # or within so many in all, if its passes are tiny beside a measurement
_RECENT = 0.25  # the weight of the latest step in `decrease`


class Adoption(NamedTuple):
    """What the run has adopted, and as a baseline how it went without a learned preconditioner."""

    kind: jax.Array  # of that preconditioner; 0 for none
    memory: jax.Array  # pairs added; -1 for all
    njev: jax.Array
    decrease: jax.Array
    g_g: jax.Array
    of_gradient: jax.Array
    confirmed: jax.Array  # it has just held its own against plain CG
    needed: jax.Array  # a stop was refused for bad scaling, so it is never dropped


class ConvergenceRate(NamedTuple):
    """Decreases and gradients are in scaled units, and the gradients are in the plain metric."""

    decrease: jax.Array  # of f, in a recent step
    total_decrease: jax.Array  # since the adoption
    drift: jax.Array  # the steps' relative departures from a parabola, since the last measurement
    least_g_g: jax.Array
    mark_g_g: jax.Array  # that, at the last review
    mark_njev: jax.Array
    of_gradient: jax.Array  # the fall of its norm's logarithm for each gradient, at that review
    review_at: jax.Array
    adapt_at: jax.Array
    slow: jax.Array  # the run is due to adapt
    adoption: Adoption

    @classmethod
    def initial(cls, dtype: Any, *, early: bool = False) -> "ConvergenceRate":
        """The first review gives only a mark, so a run can first adapt at the second."""
        full, first = functools.partial(jnp.full, (), dtype=dtype), _WINDOW // (1 + early)
        return cls(
            decrease=full(0),
            total_decrease=full(0),
            drift=full(0),
            least_g_g=full(jnp.inf),
            mark_g_g=full(jnp.inf),
            mark_njev=jnp.int32(0),
            of_gradient=full(0),
            review_at=jnp.int32(first),
            adapt_at=jnp.int32(2 * first),
            slow=jnp.bool_(False),
            adoption=Adoption(
                kind=jnp.int32(0),
                memory=jnp.int32(0),
                njev=jnp.int32(0),
                decrease=full(0),
                g_g=full(0),
                of_gradient=full(0),
                confirmed=jnp.bool_(False),
                needed=jnp.bool_(False),
            ),
        )

    @property
    def adapted(self) -> jax.Array:
        return (self.adoption.kind != 0) | (self.adoption.memory != 0)

    def in_need(self, kind: int, njev: jax.Array) -> "ConvergenceRate":
        """The run adopts the scaling with which its stop was refused."""
        adoption = self.adoption._replace(kind=jnp.int32(kind), njev=njev, needed=jnp.bool_(True))
        return self._replace(adoption=adoption, drift=jnp.full_like(self.drift, jnp.inf))

    def after_check(self, njev: jax.Array) -> "ConvergenceRate":
        """The run must not adapt before Newton's step, which that would discard."""
        return self._replace(mark_njev=njev, review_at=njev + _WINDOW, slow=jnp.bool_(False))

    def after_step(
        self, *, decrease: jax.Array, misfit: jax.Array, g_g: jax.Array
    ) -> "ConvergenceRate":
        """The decrease comes from the slopes, which stay exact where f is lost to rounding."""
        blend = self.decrease * (decrease / self.decrease) ** _RECENT  # A plain mean would lag.
        return self._replace(
            decrease=jnp.where(
                decrease > 0, jnp.where(self.decrease > 0, blend, decrease), self.decrease
            ),
            total_decrease=self.total_decrease + decrease,
            drift=self.drift + jnp.where(misfit > 0, misfit / abs(decrease), 0),
            least_g_g=jnp.minimum(self.least_g_g, g_g),
        )

    def review(self, njev: jax.Array, excess: jax.Array, tiny: bool) -> "ConvergenceRate":
        """`excess` is the gradient's norm over the tolerance."""
        gain = jnp.where(self.least_g_g < self.mark_g_g, self.mark_g_g / self.least_g_g, 1)
        rate = jnp.log(gain) / (2 * jnp.maximum(njev - self.mark_njev, 1))
        return self._replace(
            mark_g_g=self.least_g_g,
            mark_njev=njev,
            of_gradient=rate,
            review_at=njev + jnp.maximum(njev // 4, jnp.minimum(njev, _WINDOW)),
            slow=(njev >= self.adapt_at)
            & (jnp.log(excess) > jnp.maximum(_WORTH, tiny * _TINY_RUN - njev) * rate),
        )

    def gradients_left(self, excess: jax.Array) -> jax.Array:
        return jnp.log(excess) / self.of_gradient

    def after_adapting(
        self, njev: jax.Array, adapt_at: jax.Array, *, restart: jax.Array
    ) -> "ConvergenceRate":
        """The measurement's own gradients say nothing of the rate."""
        soon = jnp.minimum(adapt_at, njev + _WINDOW)
        return self._replace(
            mark_njev=njev,
            review_at=jnp.where(restart, soon, njev + (self.review_at - self.mark_njev)),
            adapt_at=adapt_at,
        )
