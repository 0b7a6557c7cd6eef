"""How fast a run is converging, and whether it is slow enough to repay a look at the curvature."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# All tuned, and all in gradients.
_WINDOW = 20  # between reviews, or a quarter of the run so far if that is more
_FIRST_LOOK = 40
_WORTH = 60  # a run that should end within so many is left alone
_RECENT = 0.25  # the weight of the latest step in `fall`


class Taken(NamedTuple):
    """The help in use, and how the run went before it had a learned preconditioner."""

    kind: jax.Array  # of that preconditioner; 0 for none
    memory: jax.Array  # pairs added; -1 for all
    njev: jax.Array
    fall: jax.Array
    g_g: jax.Array
    rate: jax.Array
    confirmed: jax.Array  # it has just held its own against plain CG
    needed: jax.Array  # a stop was refused for bad scaling, so it is never dropped


class Pace(NamedTuple):
    """Falls and gradients are in scaled units, and the gradients are plain."""

    fall: jax.Array  # in f, for a recent step
    fallen: jax.Array  # since help was taken up
    drift: jax.Array  # since the last measurement: the steps' relative departures from a parabola
    least_g_g: jax.Array
    mark_g_g: jax.Array  # these two are from the last review
    mark_njev: jax.Array
    rate: jax.Array  # at which the logarithm of the gradient's norm fell before it
    review_at: jax.Array
    look_at: jax.Array
    slow: jax.Array  # a look is due
    taken: Taken

    @classmethod
    def initial(cls, dtype: Any, *, early: bool = False) -> "Pace":
        full = functools.partial(jnp.full, (), dtype=dtype)
        return cls(
            fall=full(0),
            fallen=full(0),
            drift=full(0),
            least_g_g=full(jnp.inf),
            mark_g_g=full(jnp.inf),
            mark_njev=jnp.int32(0),
            rate=full(0),
            review_at=jnp.int32(_WINDOW // 2 if early else _WINDOW),
            look_at=jnp.int32(_WINDOW if early else _FIRST_LOOK),
            slow=jnp.bool_(False),
            taken=Taken(
                kind=jnp.int32(0),
                memory=jnp.int32(0),
                njev=jnp.int32(0),
                fall=full(0),
                g_g=full(0),
                rate=full(0),
                confirmed=jnp.bool_(False),
                needed=jnp.bool_(False),
            ),
        )

    @property
    def aided(self) -> jax.Array:
        return (self.taken.kind != 0) | (self.taken.memory != 0)

    def in_need(self, kind: int, njev: jax.Array) -> "Pace":
        """The run takes up the scaling with which its stop was refused."""
        taken = self.taken._replace(kind=jnp.int32(kind), njev=njev, needed=jnp.bool_(True))
        return self._replace(taken=taken, drift=jnp.full_like(self.drift, jnp.inf))

    def after_check(self, njev: jax.Array) -> "Pace":
        """A look must not come before Newton's step, which it would discard."""
        return self._replace(mark_njev=njev, review_at=njev + _WINDOW, slow=jnp.bool_(False))

    def after_step(self, *, fall: jax.Array, misfit: jax.Array, g_g: jax.Array) -> "Pace":
        """The fall comes from the slopes, which stay exact where f is lost to rounding."""
        blend = self.fall * (fall / self.fall) ** _RECENT  # a plain mean would cling to the start
        return self._replace(
            fall=jnp.where(fall > 0, jnp.where(self.fall > 0, blend, fall), self.fall),
            fallen=self.fallen + fall,
            drift=self.drift + jnp.where(misfit > 0, misfit / abs(fall), 0),
            least_g_g=jnp.minimum(self.least_g_g, g_g),
        )

    def review(self, njev: jax.Array, excess: jax.Array, shortest: int) -> "Pace":
        """`excess` is the gradient's norm over the tolerance. A run of `shortest` is not slow."""
        gain = jnp.where(self.least_g_g < self.mark_g_g, self.mark_g_g / self.least_g_g, 1)
        rate = jnp.log(gain) / (2 * jnp.maximum(njev - self.mark_njev, 1))
        return self._replace(
            mark_g_g=self.least_g_g,
            mark_njev=njev,
            rate=rate,
            review_at=njev + jnp.maximum(njev // 4, jnp.minimum(njev, _WINDOW)),
            slow=(njev >= self.look_at)
            & (jnp.log(excess) > jnp.maximum(_WORTH, shortest - njev) * rate),
        )

    def after_look(self, njev: jax.Array, look_at: jax.Array, *, restart: jax.Array) -> "Pace":
        """The look's own gradients say nothing of the rate."""
        soon = jnp.minimum(look_at, njev + _WINDOW)
        return self._replace(
            mark_njev=njev,
            review_at=jnp.where(restart, soon, njev + (self.review_at - self.mark_njev)),
            look_at=look_at,
        )
