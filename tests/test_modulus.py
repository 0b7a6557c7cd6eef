"""Exact zeros under a complex `abs` leave the curvature right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._curvature.operator import HessianOperator
from jaxcg._problem.domains.base import Domain
from jaxcg._problem.inspection import kink_in
from jaxcg._problem.objective import stage_value

SEEN = np.array([1.0, 0.0, 1.0])
TARGET = np.array([1 + 2j, 3 - 1j, -2j])


def masked(z):
    return jnp.sum(abs(SEEN * z) ** 2)


WRAPPED = {
    "plain": masked,
    "jit": jax.jit(masked),
    "checkpoint": jax.checkpoint(masked),
    "scan": lambda z: lax.scan(lambda total, w: (total + masked(w * z), None), 0.0, np.ones(1))[0],
    "cond": lambda z: lax.cond(z[0].real < 99, masked, lambda z: 2 * masked(z), z),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_products_at_any_depth_and_batched(name):
    objective = stage_value(lambda x: WRAPPED[name](x[0]), (TARGET,), None)
    at = lambda x: HessianOperator(objective=objective, domain=Domain(), x=x, g=x, eps=2e-16)
    products = jax.vmap(lambda z: at((z,)).product((z,))[0])
    points = np.outer([1, 2j], TARGET)
    assert_allclose(jax.jit(products)(points), 2 * SEEN * points, atol=1e-14)
    assert_allclose(at((0 * TARGET,)).product((TARGET,))[0], 2 * SEEN * TARGET, atol=1e-14)


LOSSES = {
    "square": jnp.square,
    "scaled": lambda r: (r / 3) ** 2.0,
    "huber": lambda r: jnp.where(r < 1, r * r / 2, r - 0.5),
    "root": lambda r: jnp.sqrt(1 + r * r),
}


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_the_solution_follows_data_that_it_fits_exactly(loss, dtype):
    target = TARGET.astype(dtype)
    f = lambda z, b: jnp.sum(loss(abs(2 * z - b)))
    solution = lambda b: jaxcg.minimize(f, target / 2, (b,), rule="hs", gtol=1e-4).x
    change = 1j * target[::-1]
    assert_allclose(jax.jvp(solution, (target,), (change,))[1], change / 2, rtol=1e-4)


def test_the_gradient_at_a_kink_is_that_of_jax():
    f = lambda z: jnp.sum(abs(z) + abs(z - TARGET) ** 2)
    result = jaxcg.minimize(f, SEEN * TARGET, maxiter=0)
    assert_allclose(result.jac, jax.grad(f)(SEEN * TARGET))


def test_derivatives_of_the_solution_and_error_bars():
    def f(z, shift):
        return masked(z) + jnp.sum(abs(z - shift * TARGET) ** 2) + jnp.sum(z.real**2)

    def first(shift):
        return jaxcg.minimize(f, TARGET, (shift,), rule="dk", gtol=1e-10).x[0].real

    assert_allclose(jax.grad(first)(1.0), 1 / 3, rtol=1e-6)
    column = jaxcg.inverse_hessian(f, TARGET / 2, (1.0,)) @ np.ones(3, complex)
    assert_allclose(column, 1 / (4 + 2 * SEEN), rtol=1e-6)


def test_a_masked_field_learns_its_scales():
    sizes = 10 ** (3 * np.random.default_rng(0).random(300))
    seen = np.arange(300) % 2

    def f(z):
        y = sizes * z - (1 + 1j)
        return jnp.sum(abs(y) ** 2 + abs(seen * y) ** 4) + jnp.mean(y.real) ** 2

    result = jaxcg.minimize(f, np.zeros(300, complex), gtol=1e-6)
    assert result.success and result.njev < 400
    assert_allclose(result.x * sizes, 1 + 1j, atol=1e-5)


def test_a_plain_modulus_is_still_a_kink():
    assert kink_in(stage_value(lambda x: jnp.sum(abs(x[0])), (TARGET,), None)) == "abs"
    assert not kink_in(stage_value(lambda x: masked(x[0]), (TARGET,), None))
