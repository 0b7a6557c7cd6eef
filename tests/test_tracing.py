"""An objective is known by its trace: a change gives the new answer, from the old programs."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._problem import staging
from jaxcg._problem.staging import stage
from tests.problems import compilations

S = jnp.sum
X = jnp.array([0.3, -1.2, 2.0])


def solve(fun, *args, **options):
    return jaxcg.minimize(fun, np.zeros(3), args, **({"rule": "fr", "gtol": 1e-5} | options))


def staged(fun):
    return stage(lambda _, x: fun(x), (), X, owner=fun)


def assert_is(found, fun):
    """In its value and its gradient."""
    for a, b in zip(jax.value_and_grad(found)(X), jax.value_and_grad(fun)(X), strict=True):
        assert_allclose(a, b, rtol=1e-12)


# Each reads a float and an array in another kind of place.
PLACES = {
    "plainly": lambda c, a: lambda x: S(c * a * x**2),
    "where": lambda c, a: lambda x: S(jnp.where(x > c, c, x * a)),
    "beside relu": lambda c, a: lambda x: S(jax.nn.relu(c * x) * jax.nn.softplus(a * x)),
    "jit": lambda c, a: jax.jit(lambda x: S(c * a * x**2)),
    "checkpoint": lambda c, a: jax.checkpoint(lambda x: S(jnp.sin(c * a * x))),
    "scan": lambda c, a: (
        lambda x: S(lax.scan(lambda v, u: (v * c + a * u, S(v) * c), x, a, reverse=True)[1] * a)
    ),
    "fori": lambda c, a: lambda x: S(lax.fori_loop(0, 3, lambda _, v: jnp.sin(v) * c + a, x)),
    "cond": lambda c, a: lambda x: S(lax.cond(x[0] > c, lambda: c * x, lambda: a * x * x / c)),
    "while": lambda c, a: (
        lambda x: S(x * lax.while_loop(lambda v: v[0] < 9 * c, lambda v: v + c * a, jnp.ones(3)))
    ),
    "nested": lambda c, a: jax.jit(
        lambda x: lax.scan(lambda v, u: (jax.jit(lambda w: w * c + S(a))(v * u), None), 1.0, x)[0]
    ),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
def test_closed_over_values_are_data(place, array):
    functions = [PLACES[place](c, array([1.0, 2, 3]) * c) for c in (0.1, 1.0, 2.5)]
    found = list(map(staged, functions))
    assert len({each.trace for each in found}) == 1
    for each, fun in zip(found, functions, strict=True):
        assert_is(each, fun)


def scaled_backward(factor):
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, g: (factor * g,))
    return lambda x: S(same(x) ** 2)


def scaled_forward(factor):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, t: (same(*x), factor * t[0]))
    return lambda x: S(same(x) ** 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: S(x**k),
        lambda k: lambda x: S(abs(x) ** (k / 2)),
        lambda k: lambda x: x[k - 1] ** 2,
        lambda k: lambda x: S([jnp.sin, jnp.cos][k % 2](x)),
        lambda k: lambda x: S((x - x[::-1] ** 2 if k % 2 else x[::-1] ** 2 - x) * X),
        scaled_backward,
        scaled_forward,
        lambda k: scaled_backward(np.full(3, k * 1.0)),
        lambda k: lambda x: S(x * jax.pure_callback(lambda: np.full(3, k * 1.0), X)),
    ],
    ids=[
        "power",
        "exponent",
        "index",
        "function",
        "order",
        "vjp",
        "jvp",
        "rule's data",
        "callback",
    ],
)
def test_what_cannot_be_data_selects_the_trace(make):
    functions = [make(k) for k in (2, 3, 2)]
    found = list(map(staged, functions))
    assert found[0].trace is found[2].trace is not found[1].trace
    for each, fun in zip(found, functions, strict=True):
        assert_is(each, fun)


def test_a_callback_that_is_made_anew_writes_where_it_should():
    def counting():
        count = 0

        def add():
            nonlocal count
            count += 1

        return (lambda x: (jax.debug.callback(add), S(x))[1]), lambda: count

    pairs = [counting(), counting()]
    found = [staged(fun) for fun, _ in pairs]
    found[1](X)
    jax.effects_barrier()
    assert [count() for _, count in pairs] == [0, 1]


@dataclasses.dataclass
class Target:
    centre: float

    def __call__(self, x):
        return S((x - self.centre) ** 2)


@pytest.mark.parametrize(
    "call",
    [
        solve,
        lambda t: solve(t.__call__),
        lambda t: solve(functools.partial(t)),
        lambda t: solve(lambda x, model: model(x), t),
        lambda t: solve(t, jac=lambda x: 2 * (x - t.centre)),
        lambda t: jaxcg.compat.minimize(t, np.zeros(3), method="fr", tol=1e-5),
    ],
    ids=["object", "method", "partial", "in args", "jac", "compat"],
)
def test_a_changed_attribute_gives_the_new_answer_and_compiles_nothing(call):
    target = Target(1.0)
    assert_allclose(call(target).x, 1)
    target.centre = 3.0
    with compilations() as names:
        assert_allclose(call(target).x, 3)
    assert names == []


@pytest.mark.parametrize("x64", [True, False])
def test_an_array_that_is_changed_in_place(x64):
    centre = np.ones(3)
    fun = lambda x: S((x - centre) ** 2)
    with jax.enable_x64(x64):
        kept = jaxcg.inverse_hessian(fun, np.zeros(3))
        solver = jaxcg.Solver(fun, rule="fr", gtol=1e-5)
        for value in (2, 3):
            centre[:] = value
            assert_allclose(solve(fun).x, value, rtol=1e-5)
            assert_allclose(solver.run(np.zeros(3)).x, value, rtol=1e-5)
        assert_allclose(kept.diagonal(), 0.5, rtol=1e-5)


def test_a_tolerance_and_a_preconditioner_are_read_anew():
    given = types.SimpleNamespace(tolerance=1.0, weights=np.ones(3))
    curvature = np.array([1.0, 30, 900])
    options = {"gtol": lambda _: given.tolerance, "preconditioner": lambda g, _: g / given.weights}
    fun = lambda x: S(curvature * (x - 1) ** 2)
    assert solve(fun, **options).gtol == 1
    given.tolerance, given.weights = 1e-6, curvature
    result = solve(fun, **options)
    assert result.gtol == 1e-6 and result.nit <= 2


def test_a_sweep_with_the_defaults_compiles_once():
    sweep = lambda weight: jaxcg.minimize(lambda x: S((x - 1) ** 2) + weight * S(x) ** 2, X)
    sweep(0.7)
    with compilations() as names:
        for weight in (0.0, 1.0, 10.0):
            assert_allclose(sweep(weight).x, 1 / (1 + 3 * weight), rtol=1e-5)
    assert names == []


def test_a_solver_traces_once_for_a_run():
    calls = []
    solver = jaxcg.Solver(lambda x: calls.append(x) or S(jnp.cosh(x - 1)), rule="fr", gtol=1e-5)
    assert solver.run(solver.step(solver.step(solver.init(X)))).success and len(calls) == 1


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
@pytest.mark.parametrize(
    "make",
    [
        lambda data: lambda x: S(jax.nn.softplus(x - data) - x / 2),
        lambda data: jax.jit(lambda x: S((x - data) ** 2)),
        lambda data: scaled_backward(data),
        lambda data: lambda x: S((x - jax.pure_callback(lambda: np.asarray(data), X)) ** 2),
    ],
    ids=["closure", "jit", "custom rule", "callback"],
)
def test_the_cache_keeps_no_data_alive(make, array):
    data = array(np.ones(3))
    alive = weakref.ref(data)
    assert solve(make(data)).success
    del data
    for _ in range(2):  # the first frees the function, whose trace then goes
        gc.collect()
    assert alive() is None


def test_the_cache_is_bounded():
    for k in range(2 * staging._KEPT):
        staged(lambda x, k=k: S(x**k))
    assert len(staging._cache) == staging._KEPT


def test_a_setting_that_changes_the_trace():
    fun = lambda x: S((x - jax.random.normal(jax.random.key(0), (3,))) ** 2)
    values = []
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            values.append(fun(jnp.zeros(3)))
            assert_allclose(solve(fun, maxiter=0).fun, values[-1])
    assert values[0] != values[1]


def test_args_that_must_have_values_are_given_untouched():
    fun = lambda x, y, c: S((x - np.log(y)) ** 2) * (c if c > 0 else 1)
    for y in (2.0, 3.0):
        assert_allclose(solve(fun, np.full(3, y), 0.5).x, np.log(y))


def test_data_in_args_and_data_that_is_closed_over_are_not_confused():
    def f(x, centre):
        return jnp.sum((3.0 * x - centre) ** 2)

    centre = jnp.array([3.0, 6.0])
    given = jaxcg.minimize(f, np.zeros(2), (centre,), rule="hz", gtol=1e-9)
    closed_over = jaxcg.minimize(lambda x: f(x, centre), np.zeros(2), rule="hz", gtol=1e-9)
    assert_allclose([given.x, closed_over.x], [[1, 2], [1, 2]])


def test_a_rule_with_no_derivative_in_some_input_is_known_by_the_whole_gradient():
    def scaled_by(factor):
        @jax.custom_jvp
        def square(x, fixed):
            return fixed * x**2

        @functools.partial(square.defjvp, symbolic_zeros=True)
        def rule(primals, tangents):
            if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
                raise TypeError("fixed has no derivative")
            return square(*primals), factor * primals[0] * primals[1] * tangents[0]

        return stage(lambda _, x: square(x, 1.0), (), 1.0, owner=scaled_by).trace

    assert scaled_by(2.0) is scaled_by(2.0) is not scaled_by(3.0)
