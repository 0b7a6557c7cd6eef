"""What every step rule shares. They see scalars only, and f only as its change along the line."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp


class Line(NamedTuple):
    """What is known before the first trial."""

    slope: jax.Array  # negative
    d_d: jax.Array  # the direction's squared length
    guess: jax.Array  # a first trial that does not depend on the scale of f or of d
    length: jax.Array  # the direction's, in a metric that stays as it is
    reach: jax.Array  # the step that goes as far as recent ones have gone
    noise: jax.Array  # a change this small may be rounding error
    noise_cap: jax.Array  # a change larger than this is real, whatever the evidence
    nit: jax.Array
    restart: jax.Array  # no earlier step informs this direction

    @classmethod
    def blank(cls, dtype: Any) -> "Line":
        zero = functools.partial(jnp.zeros, (), dtype)
        return cls(
            slope=zero(),
            d_d=zero(),
            guess=zero(),
            length=zero(),
            reach=zero(),
            noise=zero(),
            noise_cap=zero(),
            nit=jnp.int32(0),
            restart=jnp.bool_(True),
        )


class Trial(NamedTuple):
    """What an evaluation at `Search.step` found. `change` is NaN if anything is not finite."""

    change: jax.Array
    slope: jax.Array
    linear: jax.Array  # the change that the first slope predicts
    trapezoid: jax.Array  # the change that both slopes predict
    kinked: Any = False  # the path has turned a corner, as at a bound
    longest: Any = False  # no longer step is allowed
    exacting: Any = False  # f is quadratic here, so an exact step is worth another trial
    interpolated: Any = False  # the solver takes a point short of this one, whatever the verdict
    overshoot: Any = 1.0  # if this one fell short, the next aims this many times as far as need be

    @classmethod
    def on(cls, line: Line, step: jax.Array, change: jax.Array, slope: jax.Array) -> "Trial":
        trapezoid = step * (line.slope + slope) / 2
        return cls(change=change, slope=slope, linear=step * line.slope, trapezoid=trapezoid)


class Search(NamedTuple):
    """A search under way."""

    step: jax.Array  # to try next, or the accepted one
    value_only: jax.Array  # the next trial can do without a gradient
    accepted: jax.Array
    failed: jax.Array
    trials: jax.Array
    best_step: jax.Array  # of the lowest finite trial; 0 if none was lower than the start
    best_change: jax.Array
    own: Any  # the step rule's own state

    @classmethod
    def at(cls, step: jax.Array, *, value_only: Any, own: Any) -> "Search":
        no, zero = jnp.bool_(False), jnp.zeros_like(step)
        return cls(
            step=step,
            value_only=jnp.bool_(value_only),
            accepted=no,
            failed=no,
            trials=jnp.int32(0),
            best_step=zero,
            best_change=zero,
            own=own,
        )

    def after(self, trial: Trial, *, accepted: Any, failed: Any, step: Any, own: Any) -> "Search":
        """Record a trial and its verdict; `step` is the next one to try."""
        lowest = trial.change < self.best_change
        return Search(
            step=jnp.where(accepted, self.step, step),
            value_only=jnp.bool_(False),
            accepted=accepted,
            failed=failed & ~accepted,
            trials=self.trials + 1,
            best_step=jnp.where(lowest, self.step, self.best_step),
            best_change=jnp.where(lowest, trial.change, self.best_change),
            own=own,
        )


class LineSearch(abc.ABC):
    """The settings of a step rule. Pass one as `line_search=`."""

    # The subclasses are public, so their methods are not. The solver calls them through `Searcher`.

    _scale_free: ClassVar[bool] = False  # its steps are the same when f is rescaled
    _reads_values: ClassVar[bool] = True

    @property
    def _probes(self) -> int:
        """The most values that it asks for alone, before a gradient."""
        return 0

    @abc.abstractmethod
    def _begin(self, line: Line, carry: Any) -> Search:
        """Start along a new line, with the last search's `_carry`, or None at the very start."""

    def _carry(self, search: Search) -> Any:
        """What the next line needs to know of this search."""
        return None

    @abc.abstractmethod
    def _observe(self, line: Line, search: Search, trial: Trial) -> Search:
        """Accept the trial, give up, or choose the next."""

    def _probe(self, line: Line, search: Search, change: jax.Array, linear: jax.Array) -> Search:
        """Choose the next trial from a value alone."""
        return search

    @property
    def _q(self) -> Any:
        """A function that applies the matrix in which `Line.d_d` is to be measured, or None."""
        return None

    def _set(self, **fields: Any) -> None:
        """Store checked values on a frozen dataclass."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)


@dataclasses.dataclass(frozen=True)
class Searcher:
    """A step rule as the solver sees it. `LineSearch` describes each member."""

    settings: LineSearch

    @property
    def scale_free(self) -> bool:
        return self.settings._scale_free

    @property
    def reads_values(self) -> bool:
        return self.settings._reads_values

    @property
    def probes(self) -> int:
        return self.settings._probes

    @property
    def q(self) -> Any:
        return self.settings._q

    def begin(self, line: Line, last: Search | None) -> Search:
        """Start along a new line. `last` is None where nothing learnt earlier applies."""
        return self.settings._begin(line, None if last is None else self.settings._carry(last))

    def probe(self, line: Line, search: Search, change: jax.Array, linear: jax.Array) -> Search:
        return self.settings._probe(line, search, change, linear)

    def observe(self, line: Line, search: Search, trial: Trial) -> Search:
        return self.settings._observe(line, search, trial)
