"""The inverse Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.problems import Counted, random_bowl


def quadratic(x, hessian):
    return x @ hessian @ x / 2


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 12), (np.float32, 5)])
@pytest.mark.parametrize("fun", [quadratic, Counted(quadratic)], ids=["exact", "reverse only"])
def test_every_entry_is_right_in_any_units(fun, dtype, decades):
    for seed in range(3):
        x, (hessian, _, _) = random_bowl(seed, n=30, condition=10)
        units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, 30)
        scaled = (hessian / units[:, None] / units).astype(dtype)
        inverse = jaxcg.inverse_hessian(fun, (x * units).astype(dtype), (scaled,))
        exact, atol = np.linalg.inv(hessian), 1e-7 if dtype is np.float64 else 2e-3
        assert_allclose(inverse.todense() / units[:, None] / units, exact, atol=atol)
        assert_allclose(inverse.diagonal() / units**2, np.diag(exact), atol=atol)
        assert_allclose(inverse.matvec(x / units) / units, exact @ x, atol=10 * atol)


def test_pytrees_and_complex_leaves():
    def fun(p):
        return p["a"] ** 2 + jnp.sum(abs(p["z"]) ** 2 + p["z"].imag ** 2), "aux"

    inverse = jaxcg.inverse_hessian(fun, {"a": 0, "z": np.zeros(2, complex)}, has_aux=True)
    assert inverse.shape == (5, 5)
    assert_allclose(inverse.todense(), np.diag([0.5, 0.5, 0.25, 0.5, 0.25]), atol=1e-12)
    assert_allclose(inverse.diagonal()["z"], 0.5 + 0.25j)
    product = inverse @ {"a": 1, "z": [1, 1j]}
    assert_allclose([product["a"], *product["z"]], [0.5, 0.5, 0.25j], atol=1e-12)


@pytest.mark.parametrize("least", [-1, -1e-6, np.nan])
@pytest.mark.parametrize("turned", [False, True])
def test_a_hessian_that_is_not_positive_gives_no_number(least, turned):
    basis = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0] if turned else np.eye(30)
    )
    hessian = basis * np.r_[least, np.arange(1, 30)] @ basis.T
    inverse = jaxcg.inverse_hessian(quadratic, np.ones(30), (hessian,))
    with pytest.warns(UserWarning, match="not positive definite"):
        # This vector alone would never meet the fault.
        answers = inverse.matvec(basis[:, -1]), inverse.diagonal(), inverse.todense()
    assert all(np.isnan(answer).all() for answer in answers)


def test_under_jit_and_vmap():
    def variances(curvature):
        inverse = jaxcg.inverse_hessian(lambda x: curvature * jnp.sum(jnp.cosh(x)), jnp.zeros(2))
        return inverse.diagonal(), inverse.matvec(jnp.ones(2))

    for found in jax.jit(jax.vmap(variances))(jnp.array([4.0, -1])):
        assert_allclose(found, [[0.25, 0.25], [np.nan, np.nan]])


def test_a_large_one_has_products_but_refuses_the_matrix():
    weights = np.geomspace(1e-6, 1e6, 200_000)
    inverse = jaxcg.inverse_hessian(lambda x, w: jnp.sum(w * x * x) / 2, weights, (weights,))
    assert_allclose(inverse.matvec(weights), 1)
    for method in (inverse.diagonal, inverse.todense):
        with pytest.raises(ValueError, match="200,000 unknowns, but the limit is 5,000"):
            method()
    with pytest.raises(ValueError, match="shape"):
        inverse.matvec(np.ones(3))
