"""The sizes and records by which progress is judged."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.checks import NEVER
from jaxcg._base.status import Diagnosis, Status
from jaxcg._base.vectors import Vector
from jaxcg._iteration.rate import ConvergenceRate
from jaxcg._iteration.setup import Setup

FAR = 1e-2  # tuned on the stop's own families: a step of this share of x may change the Hessian
LEVEL = FAR**2  # derived: f has levelled off if such a step changes it by under this share
_DOUBTS = 3  # derived: checks, since two Newton steps settle the variables that do have a minimum
_NAMED = 1000  # derived: a larger x is a field, whose entries have no names that a user would know
# Tuned on CUTEst. Dense BFGS is slow after so many steps for each unknown, and so many more.
_SLOW = 10, 50
_SLOW_AMONG_KINKS = 300  # tuned on lasso problems: steps, after which an L1 run is slow
# These two are tuned, and bench/constants varies them.
_FLATTER = 0.5  # g.g sets a record by falling to this share of the last
_PATIENCE = 10  # idle steps that make a stall, and one more for so many taken


class Probe(NamedTuple):
    """What the last check of a stop learnt of the Hessian, in balanced units."""

    inverse_curvature: (
        jax.Array
    )  # a bound on the inverse of the least curvature that is not flat, or 0
    weight: jax.Array  # of the run's preconditioner
    trusted: jax.Array  # the probe was finished, and f falls along no direction that it found
    flat: jax.Array
    tilted: jax.Array  # trials along that direction showed a slope, and no bottom
    undetermined: jax.Array  # the variables that have a part in a flat direction; empty if many
    distance: jax.Array  # of Newton's step, as a share of a variable's size
    checks: jax.Array  # so far
    nearest: jax.Array  # that, in units of the tolerance, when it last showed progress
    gradient: jax.Array  # the largest, among the small variables that had far to go
    tried_at: jax.Array  # the step at which it set the run on Newton's step, or -1

    @classmethod
    def initial(cls, dtype: Any, x: Vector) -> "Probe":
        zero = functools.partial(jnp.zeros, ())
        return cls(
            inverse_curvature=zero(dtype),
            weight=zero(dtype),
            trusted=zero(bool),
            flat=zero(bool),
            tilted=zero(bool),
            undetermined=jnp.zeros(vectors.size(x) * can_be_named(x), bool),
            distance=zero(dtype),
            checks=zero(jnp.int32),
            nearest=jnp.full((), jnp.inf, dtype),
            gradient=jnp.full((), jnp.inf, dtype),
            tried_at=jnp.int32(-1),
        )


class Termination(NamedTuple):
    """Why a stop is to be checked, and what the checks so far have found."""

    passed: jax.Array  # the gradient is within the tolerance
    ending: jax.Array  # the status with which the run would end, once it has proposed a stop
    tightened: jax.Array  # the tolerance, since a stop was refused
    due_at: jax.Array  # the step at which the next check is due, whatever the gradient
    value: jax.Array  # the least so far
    root_decrement: jax.Array  # the root of Newton's decrement, when that last showed progress
    left: jax.Array  # the length of Newton's step when the minimum began to recede
    fruitless: jax.Array  # checks in a row that have seen no progress
    receding: jax.Array
    inverted: jax.Array  # dense memory has been restarted from the Hessian
    diagnosis: jax.Array
    noise: jax.Array  # in f
    probe: Any  # None if the method makes no checks

    @classmethod
    def initial(cls, dtype: Any, value_dtype: Any, x: Vector, setup: Setup) -> "Termination":
        far = functools.partial(jnp.full, (), jnp.inf)
        each, more = _SLOW
        slow_at = (
            each * vectors.size(x) + more if setup.method.inverts_hessian else _SLOW_AMONG_KINKS
        )
        slow_at = slow_at if setup.method.steps_when_slow else NEVER
        return cls(
            passed=jnp.bool_(False),
            ending=jnp.int32(Status.RUNNING),
            tightened=far(dtype),
            due_at=jnp.int32(min(slow_at, NEVER)),
            value=far(value_dtype),
            root_decrement=far(dtype),
            left=far(dtype),
            fruitless=jnp.int32(0),
            receding=jnp.int32(0),
            inverted=jnp.bool_(False),
            diagnosis=jnp.int32(Diagnosis.NOTHING),
            noise=jnp.zeros((), dtype),
            probe=Probe.initial(dtype, x) if setup.method.checks else None,
        )


def can_be_named(x: Vector) -> bool:
    """Whether a message may name some of these variables, which takes a flag for each."""
    return vectors.size(x) <= _NAMED and not vectors.is_sharded(x)


class Progress(NamedTuple):
    """Only `record_g_g` is in scaled units."""

    start_norm: jax.Array
    start_size: jax.Array
    f_size: jax.Array
    x_size: jax.Array
    decrease: jax.Array  # of f, by the slopes, which stay exact where f is lost to rounding
    record_value: jax.Array
    record_g_g: jax.Array
    idle_steps: jax.Array  # since a record or a check
    stalled_checks: jax.Array  # since a record of f, less one for each of the gradient
    failures: jax.Array  # searches failed in a row
    hopeless: jax.Array  # one of them was along -g, and gained nothing
    unchecked: jax.Array  # no check has followed the last of them
    unbounded: jax.Array  # a trial has shown f to be so
    loosened: jax.Array  # the tolerance that a check has justified
    termination: Termination
    rate: Any  # a ConvergenceRate, or None if the method never adapts

    @classmethod
    def initial(cls, dtype: Any, value_dtype: Any, x: Vector, setup: Setup) -> "Progress":
        zero, method = functools.partial(jnp.zeros, ()), setup.method
        return cls(
            start_norm=zero(dtype),
            start_size=zero(dtype),
            f_size=zero(value_dtype),
            x_size=zero(dtype),
            decrease=zero(value_dtype),
            record_value=zero(value_dtype),
            record_g_g=zero(dtype),
            idle_steps=zero(jnp.int32),
            stalled_checks=zero(jnp.int32),
            failures=zero(jnp.int32),
            hopeless=zero(bool),
            unchecked=zero(bool),
            unbounded=zero(bool),
            loosened=zero(dtype),
            termination=Termination.initial(dtype, value_dtype, x, setup),
            rate=ConvergenceRate.initial(dtype, early=method.adapts_early)
            if method.adapts
            else None,
        ).without_records()

    def without_records(self) -> "Progress":
        """So that the next arrival sets them."""
        return self._replace(
            record_value=jnp.full_like(self.record_value, jnp.inf),
            record_g_g=jnp.full_like(self.record_g_g, jnp.inf),
        )

    def with_new_hope(self) -> "Progress":
        """For a run that goes on in another way, so that its failures no longer count."""
        names = "idle_steps", "stalled_checks", "failures", "hopeless", "unchecked"
        cleared: dict[str, Any] = {name: jnp.zeros_like(getattr(self, name)) for name in names}
        return self._replace(**cleared).without_records()

    def proposing(self, **reasons: jax.Array) -> "Progress":
        return self._replace(termination=self.termination._replace(**reasons))

    def arrive(
        self, value: jax.Array, g_g: jax.Array, noise: jax.Array, *, stepped: jax.Array
    ) -> "Progress":
        """At the rounding level the gradient sets records by chance, so each excuses one stall."""
        lower, flatter = value < self.record_value - noise, g_g < _FLATTER * self.record_g_g
        return self._replace(
            record_value=jnp.where(lower, value, self.record_value),
            record_g_g=jnp.where(flatter, g_g, self.record_g_g),
            idle_steps=jnp.where(lower | flatter, 0, self.idle_steps + stepped),
            stalled_checks=jnp.where(lower, 0, jnp.maximum(self.stalled_checks - flatter, 0)),
            failures=jnp.where(stepped, 0, self.failures),
        )

    def may_recede(self, value: jax.Array, fall: jax.Array, share: jax.Array) -> jax.Array:
        """Whether a step in which x grew by this `share` gained next to nothing.

        That is how a run without a minimum ends, and noise in f may soon hide the evidence. A few
        such steps are checked, and more once the minimum has been seen to recede.
        """
        last = self.termination
        wanted = (last.fruitless == 0) & ((last.receding > 0) | (last.probe.checks < _DOUBTS))
        return wanted & (share > FAR) & (fall < LEVEL * jnp.minimum(abs(value), self.decrease))

    def is_stalled(self, nit: jax.Array) -> jax.Array:
        return self.unchecked | (self.idle_steps >= _PATIENCE + nit // _PATIENCE)

    def seems_unbounded(self, eps: float, value: jax.Array, length: jax.Array) -> jax.Array:
        """Whether a trial is so low, and so far off, that this is no mere deep well."""
        far = length * math.sqrt(eps) > jnp.maximum(self.x_size, 1)
        return (value == -jnp.inf) | (far & (value < self.far_below(eps, power=2)))

    def far_below(self, eps: float, *, power: int) -> jax.Array:
        """A value beside which the problem's own scale is lost to rounding, `power` times over."""
        return -jnp.maximum(self.f_size, 1) * vectors.at_least_single(eps) ** -power
