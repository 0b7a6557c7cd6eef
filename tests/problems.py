"""Objectives and helpers that the tests share."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

V0 = np.array([-1.5, 0.5])

# Small problems get memory by default. Large ones start lean.
LEAN = {"memory": 0, "preconditioner": False}
MODES = {"auto": {}, "lean": LEAN, "named": {"rule": "hz"}}
every_mode = pytest.mark.parametrize("mode", MODES.values(), ids=list(MODES))
auto_modes = pytest.mark.parametrize("mode", [MODES["auto"], MODES["lean"]], ids=["auto", "lean"])


def valley(x):
    """Least at (2, 4)."""
    return (2 - x[0]) ** 2 + 40 * (x[1] - x[0] ** 2) ** 2


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@jax.jit
def misfit(coefficients, features, data):
    return jnp.sum((features @ coefficients - data) ** 2)


def bowl(x, hessian, centre, bend):
    """Strictly convex and least at `centre`; a quadratic if `bend` is 0."""
    r = x - centre
    return r @ hessian @ r / 2 + bend * jnp.sum(r**4)


def bowl_gradient(x, hessian, centre, bend):
    return (x - centre) @ hessian + 4 * bend * (x - centre) ** 3


def random_bowl(seed, n=8, condition=100.0, bend=0.1):
    """A start, and the args of `bowl`."""
    rng = np.random.default_rng(seed)
    basis, _ = np.linalg.qr(rng.normal(size=(n, n)))
    hessian = basis * np.geomspace(1, condition, n) @ basis.T
    return 2 * rng.normal(size=n), (hessian, rng.normal(size=n), float(bend))


class Family:
    """Several objectives behind one function, so that they share one compiled solver."""

    def __init__(self, **members):
        self.members = members

    def __call__(self, x, which, *args):
        return jax.lax.switch(which, list(self.members.values()), x, *args)

    def minimize(self, name, x0, *args, **options):
        which = np.int32(list(self.members).index(name))
        return jaxcg.minimize(self, x0, (which, *args), **options)


class Counted:
    """Counts a function's traces, and records the points at which it and its gradient run."""

    def __init__(self, function):
        self.function, self.traces, self.points, self.gradients = function, 0, [], 0

        @jax.custom_vjp
        def tap(value):
            return value

        def backward(_, cotangent):
            jax.debug.callback(self._count_gradient)
            return (cotangent,)

        tap.defvjp(lambda value: (value, None), backward)
        self._tap = tap

    def __call__(self, x, *args):
        self.traces += 1
        jax.debug.callback(lambda x: self.points.append(jax.tree.map(np.array, x)), x)
        return self._tap(self.function(x, *args))

    def _count_gradient(self):
        self.gradients += 1

    def take(self):
        """The points and the number of gradients since the last call."""
        jax.effects_barrier()
        taken = self.points, self.gradients
        self.points, self.gradients = [], 0
        return taken


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled meanwhile."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def path(fun, x0, args=(), **options):
    """The result, and x at the start and after each step."""
    points = [np.asarray(x0)]
    record = lambda result: points.append(np.array(result.x))
    return jaxcg.minimize(fun, x0, args, callback=record, **options), np.array(points)


def status(result):
    return jaxcg.Status(int(result.status))


def counters(result):
    return int(result.nit), int(result.nfev), int(result.njev)
