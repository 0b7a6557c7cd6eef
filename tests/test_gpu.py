"""Each kind of program, on the device. This file needs only JAX, optax and pytest."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcg
from examples import large_scale

pytestmark = pytest.mark.gpu


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def valley(x, target):
    return jnp.sum(jnp.cosh(x - target))


def membrane(u):
    field = jnp.pad(u, 1)
    strain = jnp.sum(jnp.diff(field, axis=0) ** 2) + jnp.sum(jnp.diff(field, axis=1) ** 2)
    return strain / 2 - 1e-3 * jnp.sum(u)


def test_the_example_chooses_the_device(capsys):
    large_scale.main([])
    assert jax.devices()[0].device_kind in capsys.readouterr().out


def test_bounds_and_a_derivative_under_jit():
    def solution(target):
        start = jnp.zeros_like(target)
        return jaxcg.minimize(valley, start, (target,), rule="hz", lower=0, gtol=1e-4).x

    target = jnp.linspace(-2, 2, 10_000)
    x, slope = jax.jit(lambda t: jax.jvp(solution, (t,), (jnp.ones_like(t),)))(target)
    assert x.devices() == {jax.devices()[0]}
    assert_allclose(x, np.maximum(target, 0), atol=2e-4)
    assert_allclose(slope, target > 0, atol=1e-2)


def test_a_grid_learns_its_preconditioner():
    result = jaxcg.minimize(membrane, jnp.zeros((200, 200)), gtol=1e-5)
    assert result.success and result.method.endswith("multilevel")
    assert abs(jax.grad(membrane)(result.x)).max() <= 1.1e-5


def test_many_small_leaves():
    target = [jnp.full(3, i / 40) for i in range(40)]
    start = jax.tree.map(jnp.zeros_like, target)
    result = jaxcg.minimize(lambda x: sum(map(valley, x, target)), start, gtol=1e-4)
    assert_allclose(result.x, target, atol=2e-4)


def test_the_optimizer():
    optimizer, loss = jaxcg.optimizer("hz"), lambda x: valley(x, jnp.linspace(-1, 1, 1000))

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    x = jnp.zeros(1000)
    state = optimizer.init(x)
    for _ in range(10):
        x, state = step(x, state)
    assert_allclose(x, np.linspace(-1, 1, 1000), atol=1e-3)
