"""Steps given by a formula, which evaluate no f."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxcg._base import checks
from jaxcg.line_search._base import Line, LineSearch, Search, Trial


class _Fixed(LineSearch):
    _reads_values: ClassVar[bool] = False

    @abc.abstractmethod
    def _share(self) -> float:
        """The step, as a share of `-slope / d.d`."""

    def _begin(self, line: Line, carry: None) -> Search:
        step = jnp.where(line.d_d > 0, self._share() * -line.slope / line.d_d, 0)
        return Search.at(step, value_only=False, own=None)

    def _observe(self, line: Line, search: Search, trial: Trial) -> Search:
        # Slopes that show f rising prove the constants wrong; to go on would diverge.
        passed = jnp.isfinite(trial.change) & (trial.trapezoid < 0)
        unvalued = trial._replace(change=jnp.zeros_like(trial.change))
        return search.after(unvalued, accepted=passed, failed=~passed, step=search.step, own=None)


@dataclasses.dataclass(frozen=True)
class FixedLipschitz(_Fixed):
    """`step = -g.d / (2 * lipschitz * d.d)` (Hu and Wan 2013, section 4).

    `lipschitz` bounds the gradient's rate of change. If it is too small the search fails.
    """

    lipschitz: float

    def __post_init__(self) -> None:
        self._set(lipschitz=checks.between("lipschitz", self.lipschitz, 0))

    def _share(self) -> float:
        return 0.5 / self.lipschitz


@dataclasses.dataclass(frozen=True)
class FixedQ(_Fixed):
    """`step = -delta * g.d / (d.Qd)` (Hu and Wan 2013, eq. 14).

    `q` is a positive number, or a function that applies a positive definite Q to a pytree like
    x0. Convergence needs `delta` below Q's least eigenvalue over the gradient's Lipschitz constant.
    """

    delta: float
    q: float | Callable[[Any], Any] = 1.0

    def __post_init__(self) -> None:
        self._set(delta=checks.between("delta", self.delta, 0))
        if not callable(self.q):
            self._set(q=checks.between("q", self.q, 0))

    def _share(self) -> float:
        return self.delta if callable(self.q) else self.delta / self.q

    @property
    def _q(self) -> Any:
        return self.q if callable(self.q) else None
