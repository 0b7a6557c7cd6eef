"""A plain Python objective, called as SciPy would call it.

SciPy's only public finite difference, `approx_fprime`, knows neither bounds nor workers.
"""

import contextlib
import functools
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._api.scipy.units import EXTREME
from jaxcg._base import checks, modes

_ROOT_EPS = float(np.finfo(float).eps) ** 0.5  # derived: it balances rounding and truncation
_SINGLE_STEP = float(np.finfo(np.float32).eps) ** (1 / 3)  # derived: the same, if central
_NUDGE = 0.01  # derived: if f feels this share by its cube, a difference keeps four digits


class Differences(NamedTuple):
    """Where to take differences."""

    step: np.ndarray
    relative: bool
    lower: np.ndarray
    upper: np.ndarray
    central: bool = False
    least: Any = 1.0  # the size below which a step of our own no longer follows its variable

    @classmethod
    def of(cls, eps: Any, rel_step: Any, lower: np.ndarray, upper: np.ndarray) -> "Differences":
        relative = rel_step is not None or eps is None
        name, given = ("finite_diff_rel_step", rel_step) if relative else ("eps", eps)
        try:
            step = np.broadcast_to(np.asarray(0 if given is None else given, float), lower.shape)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be one number, or one for each variable.") from None
        if not np.isfinite(step).all():
            raise ValueError(f"{name} must be finite, but it is {given}.")
        return cls(step=step, relative=relative, lower=lower, upper=upper)

    def for_single_precision(self) -> "Differences":
        """float64's usual step would be lost to rounding, and a one-sided one is too rough."""
        return self._replace(step=np.zeros_like(self.step), central=True)

    @property
    def calls(self) -> int:
        return int(self.free.sum()) * (2 if self.central else 1)

    @property
    def free(self) -> np.ndarray:
        return self.lower < self.upper

    def targets(self, x: np.ndarray) -> list[np.ndarray]:
        """The values to which each variable in turn is moved, inside the bounds."""
        if self.central:
            step = _SINGLE_STEP * np.maximum(abs(x), self.least)
            return [np.clip(x + side * step, self.lower, self.upper) for side in (1, -1)]
        step = self.step * x if self.relative else self.step
        own = np.copysign(_ROOT_EPS * np.maximum(abs(x), self.least), x)
        step = np.where(x + step == x, own, step)
        wanted = x + step
        ahead, behind = (np.clip(v, self.lower, self.upper) for v in (wanted, x - step))
        return [np.where((ahead == wanted) | (abs(ahead - x) >= abs(behind - x)), ahead, behind)]


class HostObjective:
    """Gives f and its gradient, and counts the calls. It remembers nothing but the last point."""

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        gradient: Callable[..., Any] | bool | Differences,
        mapper: Callable[..., Any],
    ) -> None:
        self._fun, self._args, self._gradient, self._mapper = fun, args, gradient, mapper
        self._last: tuple[np.ndarray, tuple[float, np.ndarray]] | None = None
        self._first: list[Any] = []
        self.nfev = self.njev = 0

    def is_single(self, x0: np.ndarray) -> bool:
        """Whether f is computed in float32 or less. The call that shows it is the run's first."""
        if not np.isfinite(x0).all():
            return False
        with modes.objectives():
            self._first = [self._fun(x0.copy(), *self._args)]
        value = self._first[0]
        value = value[0] if self._gradient is True and isinstance(value, tuple | list) else value
        dtype = getattr(value, "dtype", np.dtype(float))
        return isinstance(dtype, np.dtype) and dtype.kind in "fV" and dtype.itemsize <= 4

    def small_sizes(self, x0: np.ndarray, differences: Differences, calls: float) -> np.ndarray:
        """The size of each variable that starts tiny and matters at that size, and else one.

        A start of 1e-9 may be a length in metres, or may only stand for zero. A trial tells which,
        if so many `calls` allow one for each.
        """
        tiny = np.flatnonzero((x0 != 0) & (abs(x0) < 1 / EXTREME) & differences.free)
        sizes = np.ones_like(x0)
        if 0 < tiny.size <= calls and self._first:
            nudged = differences._replace(
                step=np.full_like(x0, _NUDGE), relative=True, central=False
            )
            with modes.objectives():
                values = self._values_beside(x0, nudged.targets(x0)[0], tiny)
            self.nfev, here = self.nfev + tiny.size, _scalar(self._first[0])
            matters = tiny[abs(values - here) > _NUDGE**3 * abs(here)]
            sizes[matters] = abs(x0[matters])
        return sizes

    def take_differences(self, differences: Differences) -> None:
        self._gradient = differences

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or not np.array_equal(x, self._last[0]):
            with modes.objectives():
                self._last = x, self._evaluate(x)
        return self._last[1]

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if not np.isfinite(x).all():  # much NumPy code raises on such a point
            return np.nan, np.full_like(x, np.nan)
        output = self._first.pop() if self._first else self._fun(x.copy(), *self._args)
        gradient = None
        self.nfev += 1
        if self._gradient is True:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError("With jac=True, fun must return (value, gradient).")
            output, gradient = output
        value = _scalar(output)
        if not np.isfinite(value):  # the solver will not use the gradient, which may be undefined
            return value, np.full_like(x, np.nan)
        self.njev += 1
        if isinstance(self._gradient, Differences):
            return value, self._difference(self._gradient, x, value)
        if callable(self._gradient):
            gradient = self._gradient(x.copy(), *self._args)
        return value, _vector(gradient, x.size)

    def _values_beside(self, x: np.ndarray, targets: np.ndarray, which: np.ndarray) -> np.ndarray:
        x64 = jax.enable_x64.value
        moved = functools.partial(_value_beside, self._fun, self._args, x, targets, x64)
        return np.fromiter(self._mapper(moved, which.tolist()), float, which.size)

    def _difference(self, differences: Differences, x: np.ndarray, value: float) -> np.ndarray:
        free = np.flatnonzero(differences.free)
        ends = [(to[free], self._values_beside(x, to, free)) for to in differences.targets(x)]
        (ahead, high), (behind, low), *_ = *ends, (x[free], value)
        self.nfev += differences.calls
        gradient = np.zeros_like(x)
        with np.errstate(over="ignore"):
            gradient[free] = (high - low) / (ahead - behind)
        return gradient


def _value_beside(
    fun: Any, args: Any, x: np.ndarray, targets: np.ndarray, x64: bool, index: int
) -> float:
    point = x.copy()
    point[index] = targets[index]
    with jax.enable_x64(x64):  # a worker has its own setting
        return _scalar(fun(point, *args))


def _scalar(output: Any) -> float:
    if isinstance(output, tuple) and len(output) == 2:
        raise ValueError(
            "The objective must return a scalar, not a pair. Pass jac=True if it also returns "
            "the gradient."
        )
    value = np.asarray(output)
    if value.size != 1:
        raise ValueError(f"The objective must return a scalar, not shape {value.shape}.")
    if not hasattr(value.item(), "__float__"):
        raise TypeError(f"The objective must return a real number, not {output!r:.100}.")
    return float(value.item())


def _vector(output: Any, size: int) -> np.ndarray:
    if output is None or np.iscomplexobj(output):
        raise TypeError(f"The gradient must hold real numbers, not {output!r:.100}.")
    gradient = np.array(output, float)  # a copy, since the function may reuse its buffer
    if gradient.size != size:
        raise ValueError(f"The gradient has shape {gradient.shape} where x0 has {(size,)}.")
    return gradient.ravel()


@contextlib.contextmanager
def parallel_map(workers: Any) -> Iterator[Callable[..., Any]]:
    """A function like `map`, from SciPy's `workers`: one such, or a number of processes."""
    if callable(workers):
        yield workers
    elif workers is None or (number := checks.whole("workers", workers, -1)) in (0, 1):
        yield map
    else:  # JAX's threads do not survive a fork
        with multiprocessing.get_context("spawn").Pool(None if number < 0 else number) as pool:
            yield pool.map
