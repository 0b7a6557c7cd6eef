"""JAX's debugging modes find the user's faults, and none of ours."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg

MODES = {
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "disable_jit": jax.disable_jit,
    "strict dtypes": lambda: jax.numpy_dtype_promotion("strict"),
    "strict ranks": lambda: jax.numpy_rank_promotion("raise"),
    "transfer_guard": lambda: jax.transfer_guard("disallow"),
}
every_mode = pytest.mark.parametrize("mode", MODES.values(), ids=list(MODES))
X0, TARGET = jnp.zeros(3, jnp.float32), jnp.array([1, -2, 0.5], jnp.float32)


def bowl(x, target):
    return jnp.sum(jnp.cosh(x - target))


@every_mode
def test_a_bare_call(mode):
    with mode():
        result = jaxcg.minimize(bowl, X0, (TARGET,), history=True, callback=lambda r: None)
        found = result.x, result.jac, result.message
    assert result.success
    assert_allclose(found[0], TARGET, atol=1e-4)


@every_mode
def test_under_jit_with_a_derivative(mode):
    def solution(target):
        result = jaxcg.minimize(bowl, X0, (target,), rule="fr", gtol=1e-4, lower=-1.0)
        return jnp.sum(result.x)

    with mode():
        slopes = jax.jit(jax.grad(solution))(TARGET)
    assert_allclose(slopes, [1, 0, 1], atol=1e-3)


@every_mode
def test_the_optimizer(mode):
    opt = jaxcg.optimizer("fr")

    @jax.jit
    def step(x, state, target):
        value, grad = jax.value_and_grad(bowl)(x, target)
        extra = {"value": value, "grad": grad, "value_fn": bowl, "target": target}
        updates, state = opt.update(grad, state, x, **extra)
        return optax.apply_updates(x, updates), state

    with mode():
        x, _ = step(X0, opt.init(X0), TARGET)
    assert bowl(x, TARGET) < bowl(X0, TARGET)


@every_mode
def test_the_scipy_method(mode):
    with mode():
        result = scipy.optimize.minimize(
            scipy.optimize.rosen,
            np.zeros(3),
            jac=scipy.optimize.rosen_der,
            method=jaxcg.scipy_method,
        )
    assert_allclose(result.x, 1, atol=1e-4)


def test_the_users_own_faults_are_still_found():
    options = {"rule": "fr", "gtol": 1e-3}
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        jaxcg.minimize(lambda x: jnp.sum(jnp.log(x - 1)), X0, **options)
    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="promotion"):
        jaxcg.minimize(bowl, X0, (np.ones(3, np.int32),), **options)


@pytest.mark.parametrize("options", [{"rule": "hz", "gtol": 1e-5}, {}], ids=["named", "auto"])
def test_independent_solves_under_shard_map(options):
    mesh = jax.make_mesh((jax.device_count(),), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    targets = jnp.linspace(-2, 2, 3 * mesh.size)

    def solve(target):
        return jaxcg.minimize(bowl, jnp.zeros(3), (target,), **options).x

    found = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")))
    assert_allclose(found(targets), targets, atol=1e-4)


def test_one_solve_split_by_shard_map_is_refused():
    mesh = jax.make_mesh((jax.device_count(),), ("d",), axis_types=(jax.sharding.AxisType.Auto,))

    def solve(x0):
        return jaxcg.minimize(lambda x: jax.lax.psum(bowl(x, 1.0), "d"), x0).x

    split = jax.shard_map(solve, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    with pytest.raises(ValueError, match="each device solves alone"):
        jax.jit(split)(jnp.zeros(2 * mesh.size))


def test_a_derivative_under_debug_nans():
    def solution(target):
        return jaxcg.minimize(bowl, X0, (target,), rule="hz", gtol=1e-8).x.sum()

    with jax.debug_nans(True):
        assert_allclose(jax.grad(solution)(2.0), len(X0))
