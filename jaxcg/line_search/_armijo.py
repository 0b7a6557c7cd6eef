"""Backtracking searches, which ask only for sufficient decrease."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import checks
from jaxcg.line_search._base import Line, LineSearch, Search, Trial
from jaxcg.line_search._models import parabola_minimiser

_UNCHANGED = 0.99  # tuned: a slope above this share of the first has hardly changed
_SHORTEST, _LONGEST = 0.1, 0.5  # cited: Raydan's (1997) limits on a backtracking factor


def _decreases_by_slopes(line: Line, search: Search, trial: Trial, wanted: jax.Array) -> jax.Array:
    """Sufficient decrease, where f itself is too coarse to show it."""
    coarse = (-trial.linear <= line.noise) & (trial.change <= line.noise)
    # If a longer step truly overshot, the slope has changed here. A wrong gradient's has not.
    credible = (search.trials == 0) | (trial.slope > _UNCHANGED * line.slope)
    return coarse & credible & (trial.trapezoid <= wanted)


class _Scaling(NamedTuple):
    unscaled: jax.Array  # the step that backtracking found; 0 until it has
    final: jax.Array  # the current step is not to be scaled again


@dataclasses.dataclass(frozen=True)
class Armijo(LineSearch):
    """The largest `initial * rho**j` with `f - f0 <= c1 * step * slope0` (Hu and Wan, eq. 9).

    With `approximate`, the slopes judge the decrease once changes of f are at rounding level.
    The search fails after `max_trials` trials on one line.
    """

    c1: float = 1e-4
    rho: float = 0.5
    _: dataclasses.KW_ONLY
    initial: float = 1.0
    approximate: bool = True
    max_trials: int = 100

    def __post_init__(self) -> None:
        self._set(
            c1=checks.between("c1", self.c1, 0, 1),
            rho=checks.between("rho", self.rho, 0, 1),
            initial=checks.between("initial", self.initial, 0),
            max_trials=checks.whole("max_trials", self.max_trials, 1),
        )

    @property
    def _probes(self) -> int:
        return self.max_trials

    def _wanted(self, line: Line, step: jax.Array, linear: jax.Array) -> jax.Array:
        """The change in f that counts as sufficient."""
        return self.c1 * linear

    def _factor(self, line: Line) -> Any:
        return 1.0

    def _begin(self, line: Line, carry: None) -> Search:
        step = jnp.full_like(line.slope, self.initial)
        scaling = _Scaling(unscaled=jnp.zeros_like(step), final=jnp.bool_(self._factor(line) == 1))
        return Search.at(step, value_only=self._informative(line, step), own=scaling)

    def _informative(self, line: Line, step: jax.Array) -> jax.Array:
        return -step * line.slope > (line.noise if self.approximate else 0)

    def _next(self, line: Line, search: Search, passed: jax.Array) -> tuple[jax.Array, _Scaling]:
        """Backtrack; or scale the step that passed; or undo a scaling that did not pass."""
        step, own = search.step, search.own
        scaled = jnp.where(own.final, step, step * self._factor(line)).astype(step.dtype)
        shorter = jnp.where(own.unscaled > 0, own.unscaled, self.rho * step)
        unscaled = jnp.where(passed & ~own.final, step, 0)
        own = _Scaling(unscaled=unscaled, final=own.final | passed)
        return jnp.where(passed, scaled, shorter), own

    def _probe(self, line: Line, search: Search, change: jax.Array, linear: jax.Array) -> Search:
        passed = jnp.isfinite(change) & (change <= self._wanted(line, search.step, linear))
        step, own = self._next(line, search, passed)
        trials = search.trials + ~passed
        again = ~passed & self._informative(line, step) & (trials + 1 < self.max_trials)
        return search._replace(step=step, value_only=again, trials=trials, own=own)

    def _observe(self, line: Line, search: Search, trial: Trial) -> Search:
        wanted = self._wanted(line, search.step, trial.linear)
        passed = (trial.change <= wanted) & (trial.change < 0)
        if self.approximate:
            passed |= _decreases_by_slopes(line, search, trial, wanted)
        step, own = self._next(line, search, passed)
        spent = (search.trials + 1 >= self.max_trials) | ~(line.slope < 0)
        accepted = passed & search.own.final
        return search.after(trial, accepted=accepted, failed=spent, step=step, own=own)


@dataclasses.dataclass(frozen=True)
class ScaledArmijo(Armijo):
    """`factor` times the Armijo step (Hu and Wan, eq. 8): a number, or a function of the count.

    If the scaled step lacks sufficient decrease, the Armijo step is taken instead: without that
    the paper's theorem fails. It also needs the factors to stay away from 0.
    """

    factor: float | Callable[[jax.Array], Any] = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.factor):
            self._set(factor=checks.between("factor", self.factor, 0))

    def _factor(self, line: Line) -> Any:
        return self.factor(line.nit) if callable(self.factor) else self.factor


@dataclasses.dataclass(frozen=True)
class ModifiedArmijo(Armijo):
    """Armijo with a further decrease of `penalty * |step * d|^2` (Hu and Wan, eq. 15)."""

    penalty: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(penalty=checks.between("penalty", self.penalty, 0))

    def _wanted(self, line: Line, step: jax.Array, linear: jax.Array) -> jax.Array:
        return self.c1 * linear - self.penalty * step * line.d_d * step


@dataclasses.dataclass(frozen=True)
class Nonmonotone(LineSearch):
    """Raydan's (1997) search: decrease on the largest of the last `window` values of f.

    The first trial is 1, which suits the rules bb and bb2. With `spectral` it is the
    Barzilai-Borwein step along the direction, which suits any rule.
    """

    c1: float = 1e-4
    window: int = 10
    _: dataclasses.KW_ONLY
    spectral: bool = False
    max_trials: int = 100

    def __post_init__(self) -> None:
        self._set(
            c1=checks.between("c1", self.c1, 0, 1),
            window=checks.whole("window", self.window, 1),
            max_trials=checks.whole("max_trials", self.max_trials, 1),
        )

    def _carry(self, search: Search) -> jax.Array:
        """The latest values of f, less the current one."""
        return search.own

    def _begin(self, line: Line, carry: jax.Array | None) -> Search:
        empty = jnp.zeros(self.window, line.slope.dtype)
        step = jnp.where(line.restart | self.spectral, line.guess, 1)
        return Search.at(step, value_only=False, own=empty if carry is None else carry)

    def _observe(self, line: Line, search: Search, trial: Trial) -> Search:
        excess, wanted = search.own, self.c1 * trial.linear
        passed = trial.change < jnp.max(excess) + wanted
        passed |= _decreases_by_slopes(line, search, trial, wanted)
        shifted = jnp.roll(excess - trial.change, 1).at[0].set(0)
        fraction = jnp.clip(parabola_minimiser(trial.change, trial.linear), _SHORTEST, _LONGEST)
        step = search.step * jnp.where(jnp.isnan(fraction), _SHORTEST, fraction)
        spent = (search.trials + 1 >= self.max_trials) | ~(line.slope < 0)
        own = jnp.where(passed, shifted, excess)
        return search.after(trial, accepted=passed, failed=spent, step=step, own=own)
