"""What JAX and optax let a program do, it can do around a solve."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxcg

S = jnp.sum
NAMED = {"rule": "hz", "gtol": 1e-6}


def train(opt, loss, params, updates, mask=None):
    def step(pair, _):
        params, state = pair
        value, grad = jax.value_and_grad(loss)(params)
        grad = grad if mask is None else grad * mask
        moves, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, moves), state), None

    return lax.scan(step, (params, opt.init(params)), length=updates)[0]


def string(x):
    return 200 * S(jnp.diff(x) ** 2) + S((x - 3) ** 2 * (np.arange(200) < 100)) / 200


@pytest.mark.parametrize("chained", [True, False], ids=["freeze", "by hand"])
def test_a_frozen_parameter_never_moves(chained, large_pass):
    """One has a gradient from the start, and the other has none until the string reaches it."""
    free = ~np.isin(np.arange(200), [0, 199])
    if chained:
        opt = optax.chain(optax.freeze([True, False, True]), jaxcg.optimizer(memory=0))
        start = [jnp.zeros(1), jnp.zeros(198), jnp.zeros(1)]
        params, state = train(opt, lambda p: string(jnp.concatenate(p)), start, 400)
    else:
        params, state = train(jaxcg.optimizer(memory=0), string, jnp.zeros(200), 400, mask=free)
    x = np.hstack(jax.tree.leaves(params))
    assert optax.tree.get(state, "kind") != 0  # a preconditioner was learned
    assert_array_equal(x[~free], 0)
    assert abs(jax.grad(string)(x)[free]).max() < 1e-6


def test_a_parameter_that_is_frozen_later_stops():
    opt, loss = jaxcg.optimizer("hz"), lambda x: S(np.arange(1, 4) * jnp.cosh(x - 1))
    x, state = train(opt, loss, jnp.zeros(3), 1)
    value, grad = jax.value_and_grad(loss)(x)
    moves, _ = opt.update(grad.at[0].set(0), state, x, value=value, grad=grad, value_fn=loss)
    assert moves[0] == 0 and loss(x + moves) < value


@pytest.mark.parametrize("shape", [(200,), (3,), (40, 50)], ids=str)
def test_orbax_saves_the_state(shape, tmp_path):
    state = jaxcg.optimizer().init({"w": jnp.zeros(shape), "b": jnp.zeros(2)})
    with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as saver:
        saver.save(tmp_path / "state", state)
        chex.assert_trees_all_equal(saver.restore(tmp_path / "state", state), state)


@pytest.mark.parametrize(
    "ours", [jaxcg.optimizer(learning_rate=0.1), jaxcg.scale_by_cg(), jaxcg.optimizer()]
)
def test_an_empty_group_of_a_partition(ours):
    opt, p = optax.partition({"cg": ours, "sgd": optax.sgd(0.5)}, {"w": "sgd"}), {"w": jnp.ones(2)}
    loss, state = lambda p: S(p["w"] ** 2) / 2, opt.init(p)
    moves, new = opt.update(p, state, p, value=loss(p), grad=p, value_fn=loss)
    assert_allclose(moves["w"], -0.5)
    assert jax.tree.structure(new) == jax.tree.structure(state)


@pytest.mark.parametrize(
    ("cache", "loss_dtype"),
    [(optax.value_and_grad_from_state, "bfloat16"), (jaxcg.value_and_grad_from_state, "float32")],
)
def test_bfloat16_parameters_in_the_manuals_loop(cache, loss_dtype):
    opt, params = jaxcg.optimizer("hz"), jnp.zeros(3, jnp.bfloat16)
    loss = lambda x: S((x.astype(loss_dtype) - 1) ** 2) + 0.1

    @jax.jit
    def step(params, state):
        value, grad = cache(loss)(params, state=state)
        moves, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, moves), state, value

    state = opt.init(params)
    for _ in range(5):
        before, (params, state, value) = params, step(params, state)
    assert_allclose(np.float32(params), 1, atol=0.05)
    assert_allclose(np.float32(value), np.float32(loss(before)), rtol=1e-6)


@pytest.mark.parametrize(
    ("wrap", "options"), [(lambda f: f, {}), (jax.jit, NAMED)], ids=["bare", "jit"]
)
def test_the_objective_may_read_a_ref(wrap, options):
    centre = jax.new_ref(jnp.ones(70))
    solve = wrap(lambda x: jaxcg.minimize(lambda x: S(jnp.cosh(x - centre[...])), x, **options).x)
    for value in (1.0, 2.0):
        centre[...] = jnp.full(70, value)
        assert_allclose(solve(jnp.zeros(70)), value, atol=1e-5)


def test_the_objective_may_use_a_named_axis():
    def solve(t):
        centre = lambda: lax.pmean(t, "site") + lax.axis_index("site")
        return jaxcg.minimize(lambda x: S((x - centre()) ** 2), jnp.zeros(70), gtol=1e-6).x[0]

    assert_allclose(jax.vmap(solve, axis_name="site")(jnp.array([1.0, 3])), [2, 3])


@pytest.mark.parametrize("size", [10, 70], ids=["small", "with room to learn"])
def test_checkify_sees_an_index_out_of_range(size):
    def solve(i):
        return jaxcg.minimize(lambda x: S((x - 1) ** 2) + x[i] ** 2, jnp.zeros(size), gtol=1e-6).x

    checked = jax.jit(checkify.checkify(solve, errors=checkify.index_checks))
    assert checked(3)[0].get() is None and "out-of-bounds" in checked(size + 2)[0].get()


@pytest.mark.parametrize("shape", [(3000, 1000, 1000), (2**33,)], ids=str)
def test_more_unknowns_than_int32_counts(shape):
    with jax.enable_x64(False):
        x = jax.ShapeDtypeStruct(shape, "f4")
        assert jax.eval_shape(lambda x: jaxcg.minimize(lambda x: S((x - 2) ** 2), x).x, x) == x


def by_minimize(fun, x):
    return jaxcg.minimize(fun, x, **NAMED).x


def by_optax(fun, x):
    return train(jaxcg.optimizer("hz"), fun, x, 20)[0]


@pytest.mark.skipif(jax.device_count() < 2, reason="needs two devices")
@pytest.mark.parametrize("solve", [by_minimize, by_optax])
def test_devices_that_solve_alone_may_not_wait_for_one_another(solve):
    mesh = jax.make_mesh((2,), ("d",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2])
    own, x0 = lambda x: S(jnp.cosh(x - 1)), jnp.array([0, 0.5, 3, -4])

    def split(fun, check):
        specs = {"in_specs": jax.P("d"), "out_specs": jax.P("d"), "check_vma": check}
        return jax.jit(jax.shard_map(lambda x: solve(fun, x), mesh=mesh, **specs))

    assert_allclose(split(own, False)(x0), 1, atol=1e-5)
    with pytest.raises(ValueError, match="solves alone"):  # only traced, so that it cannot hang
        split(lambda x: lax.psum(own(x), "d"), False).trace(x0)
    with pytest.raises(ValueError, match="solves alone"):
        jax.jit(
            jax.shard_map(
                lambda x: by_minimize(lambda x: own(x) + lax.psum(own(x), "d"), x),
                mesh=mesh,
                in_specs=jax.P("d"),
                out_specs=jax.P("d"),
            )
        ).trace(x0)


@pytest.mark.parametrize("wrap", [jax.jit, jax.grad])
def test_scipy_method_while_jax_traces(wrap):
    def scaled(z):
        fit = optimize.minimize(lambda x: (x[0] - 3) ** 2, [0.0], method=jaxcg.scipy_method)
        return z * fit.x[0]

    assert_allclose(wrap(scaled)(1.0), 3, rtol=1e-5)


def test_under_debug_nans_a_traced_history_repeats_its_last_entry():
    fun = lambda x: S(jnp.cosh(x - 1))
    with jax.debug_nans(True):
        result = jax.jit(lambda x: jaxcg.minimize(fun, x, history=True, maxiter=30, **NAMED))(
            jnp.zeros(3)
        )
    assert result.nit < 30
    assert_allclose(result.history.fun[result.nit :], 3)
    again = jaxcg.minimize(fun, jnp.zeros(3), history=True, state=result.state, **NAMED)
    assert np.isnan(again.history.fun[again.nit + 1 :]).all()


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("l1", -1.0, "l1"),
        ("l1", np.nan, "l1"),
        ("lower", 5.0, "bounds"),
        ("upper", np.nan, "bounds"),
    ],
)
def test_a_traced_argument_that_is_wrong_gets_the_blame(name, value, cause):
    def solve(v):
        given = {"lower": 0.0, "upper": 3.0, "l1": 0.1, name: v}
        return jaxcg.minimize(lambda x: S((x - 2) ** 2), jnp.ones(3), **given, **NAMED)

    good, bad = jax.vmap(solve)(jnp.array([1.0, value])).message
    assert cause in bad and "x0" not in bad and "Converged" in good


def test_a_carry_that_is_not_finite_gets_the_blame():
    fun = lambda x, k: (S(jnp.log(x)) + 0 * k, k)
    assert "carry" in jaxcg.minimize(fun, jnp.ones(3), carry=jnp.nan, **NAMED).message
    assert "carry" not in jaxcg.minimize(fun, -jnp.ones(3), carry=0.0, **NAMED).message


@pytest.mark.parametrize(
    "call", [jaxcg.minimize, jaxcg.Solver, jaxcg.inverse_hessian, jaxcg.compare]
)
def test_scipys_bounds_keyword_is_answered(call):
    with pytest.raises(TypeError, match="lower= and upper="):
        call(S, jnp.ones(2), bounds=[(0, 2), (0, 2)])
