"""Preconditioning, and limited memory, which is a built-in preconditioner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.rules import Direction
from jaxcg.rules._table import TABLE
from tests.problems import bowl, bowl_gradient, every_mode, path, random_bowl, status

X0, ARGS = random_bowl(3, bend=1)
FACTOR = np.eye(8) + np.random.default_rng(0).normal(size=(8, 8)) / 5
# The sixth Dai-Liao parameter has no form in a metric.
NAMES = [name for name in TABLE if not name.endswith("dl6")]


def changed(u, *args):
    return bowl(FACTOR @ u, *args)


def constant(g, x):
    return FACTOR @ (FACTOR.T @ g)


@jax.jit
def both_ways(which):
    def rule(it):
        return Direction(*jnp.array([TABLE[name].rule(it)[:3] for name in NAMES], float)[which])

    options = {"rule": rule, "maxiter": 6, "history": True}
    plain = jaxcg.minimize(changed, np.linalg.solve(FACTOR, X0), ARGS, **options)
    helped = jaxcg.minimize(bowl, X0, ARGS, preconditioner=constant, **options)
    record = lambda h: jnp.array([h.fun, h.step, h.theta, h.beta])
    return (FACTOR @ plain.x, record(plain.history)), (helped.x, record(helped.history))


@pytest.mark.parametrize("name", NAMES)
def test_a_constant_one_is_a_change_of_variables(name):
    for plain, helped in zip(*both_ways(NAMES.index(name)), strict=True):
        assert_allclose(helped, plain, rtol=1e-5, atol=1e-9)


def test_that_holds_with_memory_too():
    _, plain = path(changed, np.linalg.solve(FACTOR, X0), ARGS, memory=3, maxiter=10)
    _, helped = path(bowl, X0, ARGS, preconditioner=constant, memory=3, maxiter=10)
    assert_allclose(helped, plain @ FACTOR.T, atol=1e-8)


WEIGHTS = np.logspace(0, 8, 50)


def spread(x):
    return jnp.sum(WEIGHTS * x * x) / 2


def unspread(g, x):
    return g / WEIGHTS


@every_mode
def test_the_exact_inverse_hessian_solves_a_quadratic_in_one_step(mode):
    result = jaxcg.minimize(spread, np.ones(50), gtol=1e-6, **mode | {"preconditioner": unspread})
    assert (result.success, result.nit) == (True, 1)
    assert_allclose(result.x, 0, atol=1e-12)


@pytest.mark.parametrize("mode", [{}, {"rule": "sdycg"}, {"memory": 4}], ids=str)
def test_one_that_varies_with_x_still_descends(mode):
    varying = lambda g, x: g * (1.1 + jnp.sin(5 * x))
    result, x = path(bowl, X0, ARGS, preconditioner=varying, gtol=1e-5, **mode)
    assert result.success
    assert abs(bowl_gradient(x[-1], *ARGS)).max() <= 1e-5  # not in the preconditioner's metric
    assert np.all(np.diff(jax.vmap(lambda x: bowl(x, *ARGS))(x)) < 0)


def times(factors, g, x):
    return factors * g


def test_its_scale_does_not_matter_and_a_broken_one_fails_honestly():
    def run(factors, **options):
        preconditioner = jax.tree_util.Partial(times, np.broadcast_to(factors, 8))
        return jaxcg.minimize(bowl, X0, ARGS, preconditioner=preconditioner, **options)

    for factor in (1.0, 1e-12, 1e12):
        assert run(factor).success
    for factors in (-1.0, 0.0, np.array([1.0, -1.0] * 4), np.array([1.0, 0.0] * 4), np.nan):
        # The default stop's Newton steps do without it.
        assert_allclose(run(factors).x, ARGS[1], atol=1e-6)
        result = run(factors, gtol=1e-8)
        # x, f and g are finite, so the status must point to the preconditioner instead.
        assert status(result) == jaxcg.Status.LINE_SEARCH_FAILED, factors
        assert result.fun <= bowl(X0, *ARGS) * (1 + 1e-12)


def test_it_sees_pytrees_like_x0_and_complex_leaves():
    weights = np.logspace(0, 6, 5)
    f = lambda p: jnp.sum(weights * abs(p["z"] - (1 + 2j)) ** 2) + 1e3 * (p["a"] - 1) ** 2
    preconditioner = lambda g, x: {"z": g["z"] / weights, "a": g["a"] / 1e3}
    x0 = {"z": np.zeros(5, complex), "a": 0.0}
    result = jaxcg.minimize(f, x0, preconditioner=preconditioner, gtol=1e-6)
    assert (result.success, result.nit) == (True, 1)
    assert_allclose(result.x["z"], 1 + 2j)


def test_memory_follows_the_two_loop_recursion():
    _, x = path(bowl, X0, ARGS, memory=3, maxiter=10)
    g = bowl_gradient(x, *ARGS)
    s, y = np.diff(x, axis=0), np.diff(g, axis=0)
    for k in range(1, 10):
        inverse = np.eye(8)
        for i in range(max(k - 3, 0), k):
            left = np.eye(8) - np.outer(s[i], y[i]) / (s[i] @ y[i])
            gain = s[k - 1] @ y[k - 1] / (y[k - 1] @ y[k - 1]) if i == max(k - 3, 0) else 1
            inverse = gain * left @ inverse @ left.T + np.outer(s[i], s[i]) / (s[i] @ y[i])
        wanted = -inverse @ g[k]
        assert_allclose(s[k] / np.linalg.norm(s[k]), wanted / np.linalg.norm(wanted), atol=1e-8)
