"""What a rule reads and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector


class Direction(NamedTuple):
    """The next direction, `-theta * g + beta * d + gamma * y`, and the rule's next state."""

    theta: Any = 1.0
    beta: Any = 0.0
    gamma: Any = 0.0
    state: Any = None


class Iterate(NamedTuple):
    """The step just taken, as inner products: `g_y` is g.y, and so on.

    `g` is the new gradient, `old_g` the one before, `d` the direction, `y = g - old_g` and
    `s = step * d`. With a preconditioner the products are in its metric. The compiler drops
    those that a rule does not read.

    Attributes:
        slope, old_slope: g.d, and old_g.d, which is negative.
        change: f less the old f, or 0 where f is not evaluated.
        noise: a change this small may be rounding error.
        nit: the steps taken, this one included.
        size: the number of real unknowns.
        state: what the rule's `init`, or its last `Direction`, gave.
        vectors: read them as `g`, `old_g` and `d`.
    """

    step: Any
    old_slope: Any
    slope: Any
    g_g: Any
    old_g_g: Any
    g_y: Any
    y_y: Any
    d_d: Any
    change: Any = 0.0
    noise: Any = 0.0
    nit: Any = 1
    size: Any = 1
    state: Any = None
    vectors: tuple[Vector, Vector, Vector] | None = None

    @classmethod
    def from_vectors(cls, g: Any, old_g: Any, d: Any, step: Any = 1.0, **fields: Any) -> "Iterate":
        """Take the products of three arrays, or pytrees of arrays, to try a rule by itself."""
        g, old_g, d = (_as_vector(v) for v in (g, old_g, d))
        y, dot = vectors.subtract(g, old_g), vectors.dot
        it = cls(
            step=step,
            old_slope=dot(old_g, d),
            slope=dot(g, d),
            g_g=dot(g, g),
            old_g_g=dot(old_g, old_g),
            g_y=dot(g, y),
            y_y=dot(y, y),
            d_d=dot(d, d),
            size=vectors.size(g),
            vectors=(g, old_g, d),
        )
        return it._replace(**fields)

    @property
    def d_y(self) -> jax.Array:
        return self.slope - self.old_slope

    @property
    def g_old_g(self) -> jax.Array:
        return self.g_g - self.g_y

    @property
    def g_s(self) -> jax.Array:
        return self.step * self.slope

    @property
    def s_y(self) -> jax.Array:
        return self.step * self.d_y

    @property
    def s_s(self) -> jax.Array:
        return self.step * self.d_d * self.step

    @property
    def g(self) -> Vector:
        return self._vector(0)

    @property
    def old_g(self) -> Vector:
        return self._vector(1)

    @property
    def d(self) -> Vector:
        return self._vector(2)

    @property
    def y(self) -> Vector:
        return vectors.subtract(self.g, self.old_g)

    def dot(self, u: Vector, v: Vector) -> jax.Array:
        """The inner product of two vectors, such as `it.g` and a past direction."""
        return vectors.dot(u, v)

    def norm(self, v: Vector, order: float = 2) -> jax.Array:
        """The p-norm of a vector."""
        if order == 1:  # cannot overflow, so one pass will do
            return vectors.total(jnp.sum(abs(leaf)) for leaf in v)
        return vectors.norm(v, order)

    def _vector(self, index: int) -> Vector:
        if self.vectors is None:
            raise ValueError(
                "This rule reads whole vectors (for a 1-norm, a max norm or past gradients), which "
                "have no form in a preconditioner's metric. Use it without preconditioner and "
                "memory, or choose a rule that reads only inner products."
            )
        return self.vectors[index]


Rule = Callable[[Iterate], Direction]


def apply(rule: Rule, it: Iterate) -> Direction:
    """Call a rule. One that returns a bare number means it as beta."""
    answer: Any = rule(it)
    if not isinstance(answer, Direction):
        answer = Direction(beta=answer)
    for name in ("theta", "beta", "gamma"):
        value = getattr(answer, name)
        if not jnp.isscalar(value) or isinstance(value, str) or jnp.iscomplexobj(value):
            raise TypeError(
                "A rule must return jaxcg.rules.Direction(theta, beta, gamma) with real scalars, "
                f"or beta alone, but its {name} is {value!r}."
            )
    return answer


def initial_state(rule: Rule, it: Iterate) -> Any:
    """A rule with a past has an `init(it)`, which takes shapes and dtypes from `it`."""
    init = getattr(rule, "init", None)
    return None if init is None else init(it)


def _as_vector(tree: Any) -> Vector:
    if isinstance(tree, list | tuple) and all(isinstance(v, int | float | complex) for v in tree):
        tree = jnp.asarray(tree)
    return tuple(jnp.asarray(leaf) * 1.0 for leaf in jax.tree.leaves(tree))
