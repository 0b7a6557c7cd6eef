"""The sizes and records by which progress is judged."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_FLATTER = 0.5  # tuned: g.g sets a record by falling to this share of the last
_PATIENCE = 10  # tuned: a run has stalled after so many idle steps, and one more for so many taken
_SINGLE = float(np.finfo(np.float32).eps)  # derived: half precision's would make wells seem endless


class Monitor(NamedTuple):
    """Only `record_g_g` is in scaled units."""

    start_norm: jax.Array
    f_size: jax.Array
    x_size: jax.Array
    record_value: jax.Array
    record_g_g: jax.Array
    idle_steps: jax.Array  # since a record or a check
    stalled_checks: jax.Array  # since a record
    failures: jax.Array  # searches failed in a row
    hopeless: jax.Array  # one of them was along -g, and gained nothing
    unchecked: jax.Array  # no check has followed the last of them
    unbounded: jax.Array  # a trial has shown f to be so
    loosened: jax.Array  # the tolerance that a check has justified

    @classmethod
    def initial(cls, dtype: Any, value_dtype: Any) -> "Monitor":
        zero = functools.partial(jnp.zeros, ())
        return cls(
            start_norm=zero(dtype),
            f_size=zero(value_dtype),
            x_size=zero(dtype),
            record_value=zero(value_dtype),
            record_g_g=zero(dtype),
            idle_steps=zero(jnp.int32),
            stalled_checks=zero(jnp.int32),
            failures=zero(jnp.int32),
            hopeless=zero(bool),
            unchecked=zero(bool),
            unbounded=zero(bool),
            loosened=zero(dtype),
        ).without_records()

    def without_records(self) -> "Monitor":
        """So that the next arrival sets them."""
        return self._replace(
            record_value=jnp.full_like(self.record_value, jnp.inf),
            record_g_g=jnp.full_like(self.record_g_g, jnp.inf),
        )

    def arrive(
        self, value: jax.Array, g_g: jax.Array, noise: jax.Array, *, stepped: jax.Array
    ) -> "Monitor":
        lower, flatter = value < self.record_value - noise, g_g < _FLATTER * self.record_g_g
        return self._replace(
            record_value=jnp.where(lower, value, self.record_value),
            record_g_g=jnp.where(flatter, g_g, self.record_g_g),
            idle_steps=jnp.where(lower | flatter, 0, self.idle_steps + stepped),
            stalled_checks=jnp.where(lower | flatter, 0, self.stalled_checks),
            failures=jnp.where(stepped, 0, self.failures),
        )

    def is_stalled(self, nit: jax.Array) -> jax.Array:
        return self.unchecked | (self.idle_steps >= _PATIENCE + nit // _PATIENCE)

    def seems_unbounded(self, eps: float, value: jax.Array, length: jax.Array) -> jax.Array:
        """Whether a trial is so low, and so far off, that this is no mere deep well."""
        far = length * math.sqrt(eps) > jnp.maximum(self.x_size, 1)
        return (value == -jnp.inf) | (far & (value < self.far_below(eps, power=2)))

    def far_below(self, eps: float, *, power: int) -> jax.Array:
        """A value beside which the problem's own scale is lost to rounding, `power` times over."""
        return -jnp.maximum(self.f_size, 1) * min(eps, _SINGLE) ** -power
