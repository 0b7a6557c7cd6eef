"""Rules made of other rules. They compare by value, so building one afresh compiles nothing.

Each has a `recipe`: the public call that makes it. Checkpoints store that, and no name from here.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._base.checks import NEVER
from jaxcg._base.vectors import Vector
from jaxcg.rules._classical import fr
from jaxcg.rules._iterate import Direction, Iterate, Rule, apply, initial_state

_SWEEPS = 6  # cited: Dai and Kou (2013) restart after 6n steps at the latest


class Recipe(NamedTuple):
    wrapper: str
    arguments: tuple[Any, ...]


class Wrapped:
    """A dataclass whose fields are the arguments of the public `wrapper`, in order."""

    wrapper: Any

    @property
    def recipe(self) -> Recipe:
        return Recipe(wrapper=self.wrapper, arguments=tuple(vars(self).values()))


class _Combination(Wrapped):
    """It combines the directions of its `parts`, each of which has its own state."""

    parts: Any
    combine: Any

    def init(self, it: Iterate) -> tuple[Any, ...]:
        return tuple(initial_state(rule, it) for rule in self.parts)

    def __call__(self, it: Iterate) -> Direction:
        states = self.init(it) if it.state is None else it.state
        asked = [apply(r, it._replace(state=s)) for r, s in zip(self.parts, states, strict=True)]
        return self.combine(it, *asked)._replace(state=tuple(part.state for part in asked))


def _choose(flag: Any, chosen: Direction, otherwise: Direction) -> Direction:
    def pick(a: Any, b: Any) -> Any:
        # A gamma that stays a Python zero costs the solver nothing.
        same = isinstance(a, float) and isinstance(b, float) and a == b
        return a if same else jnp.where(flag, a, b)

    return Direction(
        theta=pick(chosen.theta, otherwise.theta),
        beta=pick(chosen.beta, otherwise.beta),
        gamma=pick(chosen.gamma, otherwise.gamma),
    )


@dataclasses.dataclass(frozen=True)
class Clip(_Combination):
    rule: Rule
    lower: Rule | float
    upper: Rule | float

    wrapper = "clip"

    @property
    def parts(self) -> tuple[Any, ...]:
        def as_rule(limit: Any) -> Any:
            return limit if callable(limit) else lambda it: limit

        return self.rule, as_rule(self.lower), as_rule(self.upper)

    def combine(self, it: Iterate, own: Direction, lower: Direction, upper: Direction) -> Direction:
        return own._replace(beta=jnp.maximum(lower.beta, jnp.minimum(own.beta, upper.beta)))


@dataclasses.dataclass(frozen=True)
class Hybrid(_Combination):
    condition: Callable[[Iterate], Any]
    rule: Rule
    otherwise: Rule

    wrapper = "hybrid"

    @property
    def parts(self) -> tuple[Rule, ...]:
        return self.rule, self.otherwise

    def combine(self, it: Iterate, first: Direction, second: Direction) -> Direction:
        return _choose(self.condition(it), first, second)


@dataclasses.dataclass(frozen=True)
class _OverOne(_Combination):
    rule: Rule

    @property
    def parts(self) -> tuple[Rule, ...]:
        return (self.rule,)


@dataclasses.dataclass(frozen=True)
class HuWan(_OverOne):
    wrapper = "hu_wan"

    def combine(self, it: Iterate, own: Direction) -> Direction:
        limit = fr(it).beta
        beta = jnp.clip(own.beta, -limit, limit)
        return Direction(theta=1 + beta * it.slope / it.g_g, beta=beta)


@dataclasses.dataclass(frozen=True)
class PowellRestart(_OverOne):
    threshold: float

    wrapper = "powell_restart"

    def combine(self, it: Iterate, own: Direction) -> Direction:
        return _choose(abs(it.g_old_g) >= self.threshold * it.g_g, Direction(), own)


@dataclasses.dataclass(frozen=True)
class PeriodicRestart(_OverOne):
    period: int | None

    wrapper = "periodic_restart"

    def combine(self, it: Iterate, own: Direction) -> Direction:
        return _choose(it.nit % min(self.period or it.size, NEVER) == 0, Direction(), own)


@dataclasses.dataclass(frozen=True)
class DescentRestart(_OverOne):
    least: float

    wrapper = "descent_restart"

    def combine(self, it: Iterate, own: Direction) -> Direction:
        slope = -own.theta * it.g_g + own.beta * it.slope + own.gamma * it.g_y
        return _choose(slope <= -self.least * it.g_g, own, Direction())


class _Streaks(NamedTuple):
    since_restart: Any
    quadratic: Any  # successive lines on which f looked quadratic
    inner: Any


@dataclasses.dataclass(frozen=True)
class AdaptiveRestart(Wrapped):
    rule: Rule
    streak: int
    tolerance: float

    wrapper = "adaptive_restart"

    def init(self, it: Iterate) -> _Streaks:
        inner = initial_state(self.rule, it)
        return _Streaks(since_restart=jnp.int32(0), quadratic=jnp.int32(0), inner=inner)

    def __call__(self, it: Iterate) -> Direction:
        old = self.init(it) if it.state is None else it.state
        own = apply(self.rule, it._replace(state=old.inner))
        trapezoid = it.step * (it.old_slope + it.slope) / 2
        looks_quadratic = abs(it.change - trapezoid) <= self.tolerance * abs(trapezoid) + it.noise
        since_restart = old.since_restart + 1
        quadratic = jnp.where(looks_quadratic, old.quadratic + 1, 0)
        became_quadratic = (quadratic == self.streak) & (quadratic != since_restart)
        restart = became_quadratic | (since_restart >= min(_SWEEPS * it.size, NEVER))
        streaks = _Streaks(
            since_restart=since_restart * ~restart, quadratic=quadratic * ~restart, inner=own.state
        )
        return _choose(restart, Direction(), own)._replace(state=streaks)


class Past(NamedTuple):
    """Earlier vectors, newest first: `g[0]` is `it.old_g` and `d[0]` is `it.d`.

    Those from before the start are zero.
    """

    g: tuple[Vector, ...]
    d: tuple[Vector, ...]


@dataclasses.dataclass(frozen=True)
class WithPast(Wrapped):
    rule: Callable[[Iterate, Past], Any]
    depth: int

    wrapper = "with_past"

    def init(self, it: Iterate) -> Past:
        def zeros() -> tuple[Vector, ...]:
            return tuple(tuple(0 * leaf for leaf in it.d) for _ in range(self.depth - 1))

        return Past(g=zeros(), d=zeros())

    def __call__(self, it: Iterate) -> Direction:
        older = self.init(it) if it.state is None else it.state
        past = Past(g=(it.old_g, *older.g), d=(it.d, *older.d))
        direction = apply(lambda it: self.rule(it, past), it._replace(state=None))
        return direction._replace(state=Past(g=past.g[:-1], d=past.d[:-1]))
