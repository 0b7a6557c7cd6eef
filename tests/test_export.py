"""What can be checked of accelerators without one: the program that they would be given."""

import functools
import re

import jax
import jax.numpy as jnp
import pytest

import jaxcg

SETTINGS = {
    "lean": {"preconditioner": False},
    "no probes": {"rule": "sdycg", "line_search": jaxcg.line_search.StrongWolfe(probe=False)},
    "backtracking": {"rule": "prp+", "line_search": "armijo"},
    "memory": {"memory": 5, "preconditioner": False},
    "everything": {"lower": 0.0, "preconditioner": lambda g, x: g / (1 + x**2), "history": True},
}


def fun(x, target):
    return jnp.sum(jnp.cosh(x - target))


def lower(function, platforms=("cuda", "tpu")):
    vector = jax.ShapeDtypeStruct((100_000,), jnp.float32)
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(function), platforms=platforms)(vector, vector)
    assert exported.platforms == platforms
    return exported.mlir_module()


@functools.cache
def module(name, platforms=("cuda", "tpu"), gtol=None):
    def solve(x0, target):
        result = jaxcg.minimize(fun, x0, (target,), gtol=gtol, **SETTINGS[name])
        return result.x, result.fun, result.status, result.history

    return lower(solve, platforms)


def count(operation, text):
    return len(re.findall(rf"\bstablehlo\.(?:{operation})\b", text))


def assert_self_contained(text):
    """No way to the host, and no product that an accelerator may round to TF32."""
    assert count("multiply", text) > 0
    assert count("custom_call(?! @mhlo)|send|recv|infeed|outfeed", text) == 0
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert "f64" not in re.sub(r'"[^"]*"', "", text)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_solve_needs_no_host_and_no_matrix_unit(name):
    assert_self_contained(module(name))


@pytest.mark.parametrize("name", SETTINGS)
def test_few_loops_and_branches(name, large_pass):
    """On a GPU each costs a synchronisation. Within the loop of passes only the probes loop."""
    # A module for two platforms also branches between them, and a stop's check has loops too.
    text = module(name, ("cuda",), gtol=1e-5)
    assert count("case|if", text) == 1  # for the norms in a pass
    # The others are the schedule's, the passes', a stall's, and the report's or a bound's.
    assert 2 <= count("while", text) <= 4 + (name != "no probes")


def test_the_learning_solver_and_its_derivative_lower_too():
    gradient = jax.grad(lambda x0, target: jaxcg.minimize(fun, x0, (target,)).x.sum(), argnums=1)
    assert_self_contained(lower(gradient))


def test_a_product_in_the_objective_is_exact_unless_a_precision_is_chosen():
    def solve(x0, t):
        return jaxcg.minimize(lambda x: (x * t) @ x, x0, rule="hz", gtol=1e-4).x

    assert_self_contained(lower(solve))
    with jax.default_matmul_precision("tensorfloat32"), pytest.raises(AssertionError):
        assert_self_contained(lower(solve))
