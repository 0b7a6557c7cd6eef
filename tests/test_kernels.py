"""Regrouping a program changes no value, and saves what it is meant to."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._base import xla
from jaxcg._base.kernels import regrouped
from jaxcg._base.vectors import dot
from jaxcg._drive import packing
from tests.problems import LEAN, bowl, random_bowl


def mixed(a, b, number):
    """With inputs that XLA could find constant, equal or unused, which a kernel must survive."""

    def once(carry):
        v, count, size = carry
        u_v, v_v = dot((a,), (v,)), dot((v,), (v,))
        share = jnp.where(count < 0, u_v, u_v) / jnp.sqrt(1 + v_v) + (count - count) * number
        for _ in range(3):
            share = jnp.clip(share * 0.5 + jnp.where(size > 1, size, 0.25), -2, 2)
        v = jax.lax.cond(share > 0, lambda: v - 0.1 * share * a, lambda: v / 2)
        return v, count + 1, dot((v,), (v,)) + u_v

    return jax.lax.while_loop(lambda c: c[1] < 4, once, (b, jnp.int32(0), jnp.ones((), a.dtype)))


@pytest.mark.parametrize("shape", [(1031,), (), (0,), (7,), (300, 7), (70_001,)], ids=str)
def test_the_values_are_those_of_the_function(shape):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    expected = mixed(a, b, 3.0)
    found = jax.jit(lambda *args: regrouped(mixed, *args))(a, b, 3.0)
    chex.assert_trees_all_close(found, expected, rtol=1e-10, atol=1e-12)
    part = jax.jit(lambda a: regrouped(mixed, a, a, 3.0)[0])(a)
    assert_allclose(part, mixed(a, a, 3.0)[0], rtol=1e-10, atol=1e-12)


def test_a_batch_is_not_regrouped_and_has_the_same_values():
    a, b = np.random.default_rng(0).normal(size=(2, 3, 5))
    found = jax.jit(jax.vmap(lambda a, b: regrouped(mixed, a, b, 3.0)))(a, b)
    chex.assert_trees_all_close(found, jax.vmap(mixed, (0, 0, None))(a, b, 3.0), rtol=1e-10)


def test_it_has_the_derivative_of_the_function():
    a, b = np.random.default_rng(0).normal(size=(2, 5))
    found = jax.jvp(jax.jit(lambda a: regrouped(mixed, a, b, 3.0)[0]), (a,), (b,))
    chex.assert_trees_all_close(found, jax.jvp(lambda a: mixed(a, b, 3.0)[0], (a,), (b,)))


def test_an_objective_may_use_what_jax_expands_before_it_lowers():
    knots = jnp.linspace(-3, 3, 9)

    def f(x):
        chosen = x[jnp.nonzero(x < 9, size=x.size)[0]]
        return jnp.sum(jnp.ldexp(jnp.interp(chosen, knots, 2 * knots) - 1, 1) ** 2)

    result = jaxcg.minimize(f, jnp.zeros(70), gtol=1e-8)
    assert result.success
    assert_allclose(result.x, 0.5)


def test_inputs_that_a_jit_shards_are_not_gathered():
    devices = jax.devices("cpu")
    split = jax.NamedSharding(jax.sharding.Mesh(devices, "i"), jax.P("i"))
    function = jax.jit(lambda a, b: regrouped(mixed, a, b, 3.0), in_shardings=split)
    text = function.lower(*np.ones((2, 1031 * len(devices)))).compile().as_text()
    assert "all-reduce" in text and not re.search("all-gather|collective-permute", text)


def test_effects_are_kept_in_order():
    seen = []

    def talking(v):
        jax.debug.callback(lambda v: seen.append(float(v)), dot((v,), (v,)), ordered=True)
        jax.debug.callback(lambda v: seen.append(float(v)), v[0], ordered=True)
        return v

    jax.block_until_ready(jax.jit(lambda v: regrouped(talking, v))(jnp.array([2.0, 1])))
    jax.effects_barrier()
    assert seen == [5, 2]


def test_long_sums_in_float32_stay_accurate():
    (total,) = jax.jit(xla.sums)([jnp.full(1_000_003, 0.1, jnp.float32)])
    assert_allclose(total, 1_000_003 * np.float64(np.float32(0.1)), rtol=1e-5)


@pytest.mark.skipif(not xla.HAS_ONE_KERNEL, reason="this JAX would gain nothing")
def test_the_scalars_become_kernels_only_on_a_cpu():
    def marks(platform):
        function = jax.jit(lambda v: regrouped(mixed, v, v, 3.0))
        exported = jax.export.export(function, platforms=[platform])(jnp.ones(5))
        return len(re.findall("xla_cpu_small_call", exported.mlir_module()))

    assert marks("cpu") > 0 == marks("cuda")


def test_an_accelerator_takes_the_same_steps_without_the_branch(monkeypatch):
    x0, args = random_bowl(0, n=80, condition=100)

    def solve(x0):
        return jaxcg.minimize(lambda *a: bowl(*a), x0, args, gtol=1e-6, **LEAN)

    def branches():
        return jax.jit(lambda x0: solve(x0).x).lower(x0).as_text().count("stablehlo.case")

    usual, usual_branches = solve(x0), branches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxcg._problem.staging._cache", {})
    assert branches() == usual_branches - 1
    straight = solve(x0)
    assert straight.success and straight.njev == usual.njev
    assert_allclose(straight.x, usual.x, atol=1e-9)


def test_a_bare_result_is_a_pytree_like_a_traced_one():
    x0, args = random_bowl(0, n=5, condition=10)
    first = jaxcg.minimize(bowl, x0, args, maxiter=1, gtol=1e-8)
    assert vars(first)["state"].packed is not None

    def more(_, result):
        return jaxcg.minimize(bowl, x0, args, maxiter=1, gtol=1e-8, state=result.state)

    assert jax.jit(lambda: jax.lax.fori_loop(0, 2, more, first))().nit == 3
    assert all(type(leaf) is type(first.fun) for leaf in jax.tree.leaves(first))
    chex.assert_trees_all_equal(packing.unpacked(packing.packed(first.state)), first.state)
