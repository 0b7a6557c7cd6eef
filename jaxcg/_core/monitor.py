"""The sizes and records by which progress is judged."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import NEVER
from jaxcg._base.status import Finding, Status

_SLOW = 10, 50  # tuned: dense BFGS is slow after so many steps for each unknown, and so many more
_FLATTER = 0.5  # tuned: g.g sets a record by falling to this share of the last
_PATIENCE = 10  # tuned: a run has stalled after so many idle steps, and one more for so many taken
_SINGLE = float(np.finfo(np.float32).eps)  # derived: half precision's would make wells seem endless


class Inquiry(NamedTuple):
    """Why a stop is to be checked, and what the last survey of the curvature found."""

    passed: jax.Array  # the gradient is within the tolerance
    ending: jax.Array  # else the status with which a stalled run would end
    tightened: jax.Array  # the tolerance, since a stop was refused
    due_at: jax.Array  # the step at which a small run is slow
    value: jax.Array
    energy: jax.Array
    left: jax.Array
    fruitless: jax.Array  # surveys in a row that have seen no progress
    receding: jax.Array  # and those that have seen the minimum no nearer
    rescaled: jax.Array
    finding: jax.Array
    noise: jax.Array  # in f

    @classmethod
    def initial(cls, dtype: Any, value_dtype: Any, size: int) -> "Inquiry":
        far = functools.partial(jnp.full, (), jnp.inf)
        each, more = _SLOW
        return cls(
            passed=jnp.bool_(False),
            ending=jnp.int32(Status.RUNNING),
            tightened=far(dtype),
            due_at=jnp.int32(min(each * size + more, NEVER)),
            value=far(value_dtype),
            energy=far(dtype),
            left=far(dtype),
            fruitless=jnp.int32(0),
            receding=jnp.int32(0),
            rescaled=jnp.bool_(False),
            finding=jnp.int32(Finding.NOTHING),
            noise=jnp.zeros((), dtype),
        )


class Monitor(NamedTuple):
    """Only `record_g_g` is in scaled units."""

    start_norm: jax.Array
    start_size: jax.Array
    f_size: jax.Array
    x_size: jax.Array
    fallen: jax.Array  # f, by the slopes, which stay exact where f is lost to rounding
    record_value: jax.Array
    record_g_g: jax.Array
    idle_steps: jax.Array  # since a record or a check
    stalled_checks: jax.Array  # since a record
    failures: jax.Array  # searches failed in a row
    hopeless: jax.Array  # one of them was along -g, and gained nothing
    unchecked: jax.Array  # no check has followed the last of them
    unbounded: jax.Array  # a trial has shown f to be so
    loosened: jax.Array  # the tolerance that a check has justified
    inquiry: Inquiry

    @classmethod
    def initial(cls, dtype: Any, value_dtype: Any, size: int) -> "Monitor":
        zero = functools.partial(jnp.zeros, ())
        return cls(
            start_norm=zero(dtype),
            start_size=zero(dtype),
            f_size=zero(value_dtype),
            x_size=zero(dtype),
            fallen=zero(value_dtype),
            record_value=zero(value_dtype),
            record_g_g=zero(dtype),
            idle_steps=zero(jnp.int32),
            stalled_checks=zero(jnp.int32),
            failures=zero(jnp.int32),
            hopeless=zero(bool),
            unchecked=zero(bool),
            unbounded=zero(bool),
            loosened=zero(dtype),
            inquiry=Inquiry.initial(dtype, value_dtype, size),
        ).without_records()

    def without_records(self) -> "Monitor":
        """So that the next arrival sets them."""
        return self._replace(
            record_value=jnp.full_like(self.record_value, jnp.inf),
            record_g_g=jnp.full_like(self.record_g_g, jnp.inf),
        )

    def with_new_hope(self) -> "Monitor":
        """For a run that goes on in another way, so that its failures no longer count."""
        names = "idle_steps", "stalled_checks", "failures", "hopeless", "unchecked"
        cleared: dict[str, Any] = {name: jnp.zeros_like(getattr(self, name)) for name in names}
        return self._replace(**cleared).without_records()

    def asking(self, *, passed: Any, ending: Any = Status.RUNNING) -> "Monitor":
        reasons = {"passed": jnp.bool_(passed), "ending": jnp.int32(ending)}
        return self._replace(inquiry=self.inquiry._replace(**reasons))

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
