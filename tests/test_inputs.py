"""Starts, arguments and gradients in the forms that people give them."""

import collections
import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from tests.problems import V0, auto_modes, status, valley


def halfway(x):
    return sum(jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    "x0",
    [
        *(3, 3.0, np.int8(3), np.float64(3), np.array(3), jnp.asarray(3.0)),
        *([3, -4], (3.0, -4), range(2), np.array([3, -4]), np.uint8([3, 4]), jnp.array([3, -4])),
        *(np.arange(4.0)[::-2], np.array([3, -4], ">f8"), np.array([3, -4], np.longdouble)),
        [[1, 2], [3, 4]],
    ],
    ids=repr,
)
def test_numbers_in_any_form_become_one_float_array(x0):
    result = jaxcg.minimize(halfway, x0)
    assert result.success
    assert (result.x.shape, result.x.dtype) == (np.shape(x0), np.float64)
    assert_allclose(result.x, 0.5)


def test_the_callers_start_is_left_intact():
    for x0 in (np.array([3.0, -4.0]), jnp.array([3.0, -4.0])):
        jaxcg.minimize(halfway, x0)
        assert_array_equal(x0, [3, -4])


Pair = collections.namedtuple("Pair", "first second")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Model:
    weights: jax.Array
    index: jax.Array
    key: jax.Array


def test_a_pytree_keeps_its_structure_and_a_models_integers():
    model = Model(jnp.zeros(3), jnp.array([2, 0, 1]), jax.random.key(1))
    x0 = {"pair": Pair(1, [2, 3]), "empty": np.zeros((0, 2)), "model": model, "flag": True}

    def f(p):
        model = p["model"]
        return halfway(p["pair"]) + halfway(model.weights[model.index] - jnp.arange(3))

    result = jaxcg.minimize(f, x0)
    x = result.x
    chex.assert_trees_all_close(x["pair"], Pair(np.array(0.5), np.full(2, 0.5)))
    assert_allclose(x["model"].weights, [1.5, 2.5, 0.5])
    assert (x["empty"].shape, x["flag"], x["model"].index.dtype) == (
        (0, 2),
        True,
        model.index.dtype,
    )
    assert x["model"].key == model.key
    assert result.jac["model"].index is None


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision(dtype):
    centre = jnp.linspace(1, 2, 300).astype(dtype)
    result = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - centre) - 1), jnp.zeros(300, dtype))
    assert result.success
    assert result.x.dtype == result.jac.dtype == result.fun.dtype == dtype
    assert abs(result.x - centre).max() <= 8 * jnp.finfo(dtype).eps


@auto_modes
def test_float32_unknowns_of_a_float64_objective(mode):
    result = jaxcg.minimize(lambda x: valley(x.astype(float) + 0.1), np.float32(V0), **mode)
    assert result.success
    assert (result.x.dtype, result.fun.dtype) == (np.float32, np.float64)
    assert_allclose(result.x, [1.9, 3.9], atol=2e-3)


@auto_modes
def test_without_x64_everything_is_float32(mode):
    with jax.enable_x64(False):
        result = jaxcg.minimize(valley, V0, **mode)
    assert result.success
    assert result.x.dtype == result.fun.dtype == np.float32
    assert_allclose(result.x, [2, 4], atol=2e-3)


@pytest.mark.parametrize(("dtype", "given"), [(np.complex64, False), (np.complex128, True)])
def test_complex_gradients_follow_jaxs_convention(dtype, given):
    matrix, target = np.array([[2, 1j], [0.5, 1 - 1j]], dtype), np.array([2 - 1j, -3j], dtype)
    f = lambda z: jnp.sum(abs(matrix @ (z - target)) ** 2)
    run = functools.partial(
        jaxcg.minimize, f, np.array([1j, 1], dtype), jac=jax.grad(f) if given else None, memory=0
    )
    early, result = run(maxiter=1), run()
    assert_allclose(early.jac, jax.grad(f)(early.x), rtol=1e-4)
    assert result.success
    assert (result.x.dtype, result.fun.dtype) == (dtype, target.real.dtype)
    assert_allclose(result.x, target, atol=1e-4)


def test_args_of_all_sorts():
    def f(x, data, power, how, transform, nothing, flag, shift):
        assert (type(power), how, nothing, flag) == (int, "sum", None, True)
        return getattr(jnp, how)((x - transform(data["y"][0]) - shift) ** power)

    args = ({"y": [np.array([1, 4])]}, 2, "sum", jnp.sqrt, None, True, 0.5)
    assert_allclose(jaxcg.minimize(f, [0, 0], args).x, [1.5, 2.5], rtol=1e-6)


def test_one_argument_needs_no_tuple():
    f = lambda x, centre: halfway(x - centre)
    assert_allclose(jaxcg.minimize(f, [0, 0], np.array([1.0, 2.0])).x, [1.5, 2.5])


def test_an_argument_changed_in_place_is_read_afresh():
    class Settings:
        centre = 1.0

    f, settings = lambda x, s: halfway(x - s.centre), Settings()
    assert_allclose(jaxcg.minimize(f, 0, (settings,)).x, 1.5)
    settings.centre = 2.0
    assert_allclose(jaxcg.minimize(f, 0, (settings,)).x, 2.5)


def opaque(x, centre):
    """Its automatic gradient is zero, so only a given one can solve it."""
    return jax.lax.stop_gradient(jnp.sum(jnp.cosh(x["w"] - centre)))


def slope(x, centre):
    return {"w": jnp.sinh(x["w"] - centre)}


@pytest.mark.parametrize(
    ("fun", "jac", "has_aux"),
    [
        (lambda *a: (opaque(*a), a[0]), slope, True),
        (lambda *a: (opaque(*a), slope(*a)), True, False),
        (lambda *a: ((opaque(*a), a[0]), slope(*a)), True, True),
    ],
    ids=["function with aux", "together", "together with aux"],
)
def test_a_given_gradient_is_used(fun, jac, has_aux):
    result = jaxcg.minimize(fun, {"w": [0, 5]}, (2.0,), jac=jac, has_aux=has_aux, memory=0)
    assert status(result) == Status.CONVERGED
    assert_allclose(result.x["w"], 2)
    chex.assert_trees_all_equal(result.aux, result.x if has_aux else None)
    if jac is True:
        assert result.nfev <= result.njev  # no value is taken alone


def test_settings_as_floats_numpy_numbers_and_arrays():
    for maxiter in (3, 3.0, np.int64(3), jnp.asarray(3)):
        assert jaxcg.minimize(valley, V0, maxiter=maxiter, gtol=np.float32(0)).nit == 3
    for limit in (1e4, 10**30, np.inf):
        assert jaxcg.minimize(valley, V0, rule="AUTO", maxiter=limit, max_evals=limit).success
