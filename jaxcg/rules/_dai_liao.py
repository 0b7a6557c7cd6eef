"""The four Dai-Liao families of Aminifard and Babaie-Kafaki (2020)."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp

from jaxcg.rules._iterate import Direction, Iterate

T_FORMULAS = {
    1: "0.1",
    2: "s.y/s.s + ‖y‖/‖s‖",
    3: "s.y/s.s",
    4: "s.s y.y/(s.y)²",
    5: "√(‖y‖ s.y/‖s‖³)",
    6: "√((‖y‖₁/‖s‖₁) (s.y + ‖s‖∞ ‖y‖₁)/(s.s + ‖s‖∞ ‖s‖₁))",
}


def _t(choice: int, it: Iterate) -> Any:
    """The Dai-Liao parameter (eqs. 1.7-1.12)."""
    along = it.d_y / (it.step * it.d_d)  # s.y / s.s
    stretch = _stretch(it)
    if choice == 6:
        y_1, d_1, d_max = it.norm(it.y, 1), it.norm(it.d, 1), it.norm(it.d, math.inf)
        return jnp.sqrt(y_1 / d_1 * (it.d_y + d_max * y_1) / (it.d_d + d_max * d_1)) / it.step
    if choice == 5:
        return jnp.sqrt(stretch) * jnp.sqrt(along)
    return {1: 0.1, 2: along + stretch, 3: along, 4: (stretch / along) ** 2}[choice]


def _stretch(it: Iterate) -> Any:
    """|y| / |s|."""
    return jnp.sqrt(it.y_y / it.d_d) / it.step


@dataclasses.dataclass(frozen=True)
class DaiLiao:
    """dl, or sdl if `spectral` (eq. 2.7); ddl and dsdl add the `descent` term (eq. 2.9).

    The paper suggests capping t and theta but gives no value, so they are not capped.
    """

    choice: int
    spectral: bool
    descent: bool

    def __call__(self, it: Iterate) -> Direction:
        t = _t(self.choice, it)
        theta = t / _stretch(it) if self.spectral else 1.0
        beta = (theta * it.g_y - t * it.g_s) / it.d_y
        if not self.descent:
            return Direction(theta=theta, beta=beta)
        downhill = beta * it.slope < theta * it.g_g
        gamma = jnp.where(downhill, 0, -theta * it.slope / it.d_y)
        return Direction(theta=theta, beta=beta, gamma=gamma)
