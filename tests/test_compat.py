"""A program written for jax.scipy.optimize.minimize."""

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import pytest
from numpy.testing import assert_allclose

from jaxcg.compat import minimize


def fun(x, target, sign):
    return sign * jnp.sum(jnp.cosh(x - target))


X0, TARGET = jnp.zeros(3), jnp.array([1.0, -2.0, 0.5])


def test_it_returns_what_jax_does():
    def program(minimize, method):
        options = {"gtol": 1e-7, "maxiter": 100, "norm": 2, "line_search_maxiter": 20}
        return minimize(fun, X0, args=(TARGET, 1.0), method=method, tol=1e-7, options=options)

    theirs = program(jax.scipy.optimize.minimize, "BFGS")
    ours = jax.jit(lambda: program(minimize, "cg"))()
    assert type(ours) is type(theirs)
    assert ours.success and ours.status == 0 and ours.hess_inv is None
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert jnp.linalg.norm(ours.jac) <= 1e-7


@pytest.mark.parametrize(
    ("sign", "keywords", "status"),
    [
        (1.0, {"tol": 1e3}, 0),
        (1.0, {"tol": 1e3, "options": {"gtol": 1e-9, "maxiter": 1}}, 1),
        (1.0, {"options": {"maxfun": 3, "maxgrad": 1000, "maxiter": None}}, 2),
        (-1.0, {}, -1),
    ],
)
def test_jaxs_status_numbers(sign, keywords, status):
    result = minimize(fun, X0, (TARGET, sign), method="SDYCG", **keywords)
    assert (result.status, result.success) == (status, status == 0)


def test_a_failed_search_is_status_3():
    wrong_sign = lambda x: 2 * jax.lax.stop_gradient(x @ x) - x @ x
    assert minimize(wrong_sign, TARGET).status == 3


@pytest.mark.parametrize(
    ("keywords", "text"),
    [({"method": "BFGS"}, 'method="CG"'), ({"options": {"gtoll": 1}}, "Unknown option 'gtoll'")],
)
def test_errors_name_the_cause(keywords, text):
    with pytest.raises((TypeError, ValueError), match=text):
        minimize(fun, X0, (TARGET, 1.0), **keywords)


def test_ftol_is_absolute_and_no_success():
    high = lambda x: 1e6 + jnp.sum(jnp.arange(1, 4) * jnp.cosh(x - 1))
    result = minimize(high, X0, options={"ftol": 1e-4, "gtol": 0})
    assert (result.status, result.success) == (4, False)
    assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.parametrize("name", ["maxls", "line_search_maxiter"])
def test_a_limit_on_trials_changes_nothing_else(name):
    usual, limited = (minimize(fun, X0, (TARGET, 1.0), options=o) for o in ({}, {name: 30}))
    assert (limited.nit, limited.nfev) == (usual.nit, usual.nfev)
