"""Joining results in one kernel changes no value, and saves what it is meant to."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg._base import fusion
from jaxcg._base.vectors import dots, maxima
from jaxcg.line_search import StrongWolfe
from tests.problems import LEAN, bowl, random_bowl


def step(a, v, count, size):
    """It has inputs that are equal or unused, results that are given, and a vector at the end."""
    u_v, v_v = dots(((a,), (v,)), ((v,), (v,)))
    share = jnp.where(count < 0, u_v, u_v) / jnp.sqrt(1 + v_v)
    moved = v - 0.1 * share * a
    for _ in range(3):
        share = jnp.clip(share * 0.5 + jnp.where(size > 1, size, 0.25), -2, 2)
    return moved, count + 1, v_v + share, share > 0, share * share, size, "text", None


def mixed(a, b, wrap=fusion.one_kernel):
    def body_fun(carry):
        *new, text, none = wrap(step)(a, *carry[:3])
        assert (text, none) == ("text", None)
        return tuple(new)

    one = jnp.ones((), a.dtype)
    start = b, jnp.int32(0), one, jnp.bool_(False), one, one
    return jax.lax.while_loop(lambda carry: carry[1] < 4, body_fun, start)


def plain(a, b):
    return mixed(a, b, lambda function: function)


def kernels(function, *args):
    return jax.jit(function).lower(*args).compile().as_text().count(" fusion(")


@pytest.mark.parametrize("shape", [(1031,), (), (0,), (7,), (300, 7), (70_001,)], ids=str)
def test_joined_reductions_have_their_own_values(shape):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    assert_allclose(
        jax.jit(fusion.sums)([a * b, a, b]), [(a * b).sum(), a.sum(), b.sum()], atol=1e-9
    )
    largest = [abs(v).max(initial=0) for v in (a, b)]
    assert_array_equal(jax.jit(maxima)((a,), (b,)), largest)
    assert_array_equal(jax.jit(maxima)((a,)), largest[:1])


@pytest.mark.parametrize("size", [7, 70_001])
@pytest.mark.parametrize("odd", [np.nan, -np.inf])
def test_a_maximum_shows_what_is_not_finite(size, odd):
    for place in (0, size // 2, size - 1):
        assert_array_equal(jax.jit(maxima)((jnp.ones(size).at[place].set(odd),)), [abs(odd)])


def test_a_long_maximum_can_be_mapped_and_differentiated():
    rows = np.random.default_rng(0).normal(size=(2, 70_001))
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda v: maxima((v,))[0])))(rows)
    largest = abs(rows).max(axis=1)
    assert_array_equal(found[0], largest)
    assert_array_equal(found[1], np.sign(rows) * (abs(rows) == largest[:, None]))


def test_long_sums_in_float32_stay_accurate():
    totals = jax.jit(fusion.sums)([jnp.full(1_000_003, 0.1, jnp.float32)] * 2)
    assert_allclose(totals, 1_000_003 * np.float64(np.float32(0.1)), rtol=1e-5)


@pytest.mark.parametrize(
    "transform",
    [lambda f: f, jax.vmap, lambda f: lambda a, b: jax.jvp(lambda a: f(a, b)[2], (a,), (b,))],
    ids=["alone", "vmap", "jvp"],
)
def test_one_kernel_has_the_values_of_the_function(transform):
    a, b = np.random.default_rng(0).normal(size=(2, 3, 5))
    found, expected = (jax.jit(transform(function))(a, b) for function in (mixed, plain))
    chex.assert_trees_all_close(found, expected, rtol=1e-10, atol=1e-12)


def test_any_number_of_scalar_results_take_one_kernel():
    def powers(a, b):
        return [a**i + b for i in range(2, 20)]

    assert kernels(fusion.one_kernel(powers), 2.0, 3.0) == 1 < kernels(powers, 2.0, 3.0)
    entries = lambda v: fusion.together(list(v))
    assert kernels(entries, np.arange(130.0)) == 2
    assert_array_equal(jax.jit(entries)(np.arange(130.0)), np.arange(130.0))


def test_inputs_that_a_jit_shards_are_not_gathered():
    devices = jax.devices("cpu")
    split = jax.NamedSharding(jax.sharding.Mesh(devices, "i"), jax.P("i"))
    function = jax.jit(mixed, in_shardings=split)
    text = function.lower(*np.ones((2, 1031 * len(devices)))).compile().as_text()
    assert "all-reduce" in text and not re.search("all-gather|collective-permute", text)


def test_effects_are_kept_in_order():
    seen = []

    @fusion.one_kernel
    def talking(a):
        for v in (a + 3, a):
            jax.debug.callback(lambda v: seen.append(float(v)), v, ordered=True)
        return a + 1, a + 2, a * 5

    assert_array_equal(jax.jit(talking)(2.0), [3, 4, 10])
    jax.effects_barrier()
    assert seen == [5, 2]


def test_an_objective_may_use_what_jax_expands_before_it_lowers():
    knots = jnp.linspace(-3, 3, 9)

    def f(x):
        chosen = x[jnp.nonzero(x < 9, size=x.size)[0]]
        return jnp.sum(jnp.ldexp(jnp.interp(chosen, knots, 2 * knots) - 1, 1) ** 2)

    result = jaxcg.minimize(f, jnp.zeros(70), gtol=1e-8)
    assert result.success
    assert_allclose(result.x, 0.5)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    def switch():
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr("jaxcg._problem.staging._cache", {})

    return switch


@pytest.mark.parametrize("options", [LEAN, {"rule": "sdycg", "lower": 0.0}])
def test_an_accelerator_takes_the_same_steps(options, as_on_a_gpu, monkeypatch):
    monkeypatch.setattr("jaxcg._drive.auto._PLAIN_SEARCH", StrongWolfe(c2=0.4, probe=False))
    x0, args = random_bowl(0, n=80, condition=100)
    usual = jaxcg.minimize(lambda *a: bowl(*a), x0, args, gtol=1e-6, **options)
    as_on_a_gpu()
    straight = jaxcg.minimize(lambda *a: bowl(*a), x0, args, gtol=1e-6, **options)
    assert straight.success and (straight.njev, straight.nfev) == (usual.njev, usual.nfev)
    assert_allclose(straight.x, usual.x, atol=1e-9)


def test_an_accelerator_learns_and_stops_under_jit(as_on_a_gpu):
    as_on_a_gpu()
    curvature = jnp.geomspace(1e-4, 1, 500)
    fun = lambda x: jnp.sum(curvature * jnp.cosh(x - 1))
    result = jax.jit(lambda x: jaxcg.minimize(fun, x))(jnp.zeros(500))
    assert result.success and result.njev < 300
    assert_allclose(result.x, 1, atol=2e-5)


def test_an_accelerator_waits_within_a_pass_only_if_that_repays(as_on_a_gpu):
    def waits(n, **options):
        solve = lambda x: jaxcg.minimize(lambda x: x @ x, x, gtol=1e-6, **LEAN, **options).x
        text = jax.jit(solve).lower(jax.ShapeDtypeStruct((n,), jnp.float32)).as_text()
        return np.array([text.count(f"stablehlo.{name}") for name in ("case", "while")])

    named = {"line_search": StrongWolfe()}
    usual, usual_named = waits(1000), waits(1000, **named)
    as_on_a_gpu()
    assert list(usual - waits(1000)) == [1, 1] and list(usual - waits(10**7)) == [0, 0]
    assert list(usual_named - waits(1000, **named)) == [1, 0]  # The user has asked for probes.


def test_a_bare_result_is_a_pytree_like_a_traced_one():
    x0, args = random_bowl(0, n=5, condition=10)
    first = jaxcg.minimize(bowl, x0, args, maxiter=1, gtol=1e-8)
    assert isinstance(vars(first)["state"].nit, np.generic)

    def more(_, result):
        return jaxcg.minimize(bowl, x0, args, maxiter=1, gtol=1e-8, state=result.state)

    assert jax.jit(lambda: jax.lax.fori_loop(0, 2, more, first))().nit == 3
    assert all(type(leaf) is type(first.fun) for leaf in jax.tree.leaves(first))


def test_a_named_rules_solve_has_few_kernels():
    """With a kernel for each scalar it would have 190."""
    solve = lambda x: (
        jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x, rule="sdycg", gtol=1e-6).x
    )
    assert kernels(solve, np.zeros(1000)) < 70
