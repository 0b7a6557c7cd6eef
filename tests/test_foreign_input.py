"""Tables, object arrays, prefix trees, and input past the limits."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcg

QUICK = {"rule": "hz", "gtol": 1e-8}
TABLE = pd.DataFrame({"name": ["a", "b"], "t": [1.0, 2.0], "y": [3, 5]})


def distance(x, target):
    return jnp.sum((x - target) ** 2)


@pytest.mark.parametrize(
    "x0",
    [
        TABLE.iloc[0].to_numpy()[1:],
        TABLE.iloc[0].iloc[1:],
        TABLE["y"].astype("Int64"),
        np.array([decimal.Decimal(1), 2], object),
    ],
    ids=["object array", "row", "nullable column", "decimals"],
)
def test_numbers_in_any_container_are_solved_for(x0):
    result = jaxcg.minimize(lambda p: distance(p["a"], 7) + p["b"] ** 2, {"a": x0, "b": 1}, **QUICK)
    assert_allclose(result.x["a"], [7, 7])


def test_numbers_among_strings_are_not_frozen_in_silence():
    x0 = {"row": TABLE.iloc[0], "b": 1}
    with pytest.warns(UserWarning, match="holds 'a' among its numbers") as caught:
        jaxcg.minimize(lambda p: p["b"] ** 2, x0, **QUICK)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("fun", "data"),
    [
        (distance, TABLE["y"]),
        (lambda x, table: distance(x, table[:, 1]), TABLE[["t", "y"]]),
        (lambda x, table: distance(x, table["y"]), TABLE),
        (lambda x, table: distance(x, table.y.to_numpy()), TABLE),
    ],
    ids=["a column", "a table as an array", "by name", "by its own methods"],
)
def test_pandas_in_args(fun, data):
    assert_allclose(jaxcg.minimize(fun, [0, 0], (data,), **QUICK).x, [3, 5])


def test_pandas_as_bounds_and_no_args_as_none():
    assert_allclose(jaxcg.minimize(distance, [0, 0], (9.0,), upper=TABLE["y"], **QUICK).x, [3, 5])
    scaling = jaxcg.diagonal_preconditioner(lambda x: distance(x, 1), jnp.zeros(2), args=None)
    assert_allclose(scaling(jnp.ones(2), jnp.zeros(2)), 0.5)


def test_bounds_may_be_a_prefix_of_the_tree():
    x0 = {"enc": {"w": jnp.ones(2), "b": 1.0}, "head": (jnp.ones(2), {"b": 1.0})}
    fun = lambda p: sum(distance(leaf, -1) for leaf in jax.tree.leaves(p))
    x = jaxcg.minimize(fun, x0, lower={"enc": None, "head": 0.0}, **QUICK).x
    assert_allclose(np.hstack(jax.tree.leaves(x)), [-1, -1, -1, 0, 0, 0], atol=1e-8)
    with pytest.raises(ValueError, match=r"lower must have the structure of x0.*tail"):
        jaxcg.minimize(fun, x0, lower={"enc": None, "tail": 0.0})


@pytest.mark.parametrize("side", [1, -1])
def test_a_bound_that_rounds_onto_a_pole(side):
    fun = lambda x: -jnp.log(1 - side * x) + x**2
    bound = {"upper" if side > 0 else "lower": side * (1 - 1e-9)}
    result = jaxcg.minimize(fun, np.float32(side), **bound)
    assert result.success
    assert_allclose(result.x, side * (1 - 3**0.5) / 2, rtol=1e-4)


def test_other_bounds_round_to_nearest():
    result = jaxcg.minimize(distance, np.zeros(1, "f"), (1.0,), upper=0.1, **QUICK)
    assert result.x[0] == np.float32(0.1) and float(result.x[0]) > 0.1


@pytest.mark.parametrize("depth", [200, 5000])
@pytest.mark.parametrize("nest", [lambda v: {"a": v}, lambda v: [v, None]], ids=["dict", "list"])
def test_deep_nesting_is_refused(nest, depth):
    x0 = jnp.zeros(2)
    for _ in range(depth):
        x0 = nest(x0)
    with pytest.raises(ValueError, match=r"nested too deeply.*limit is \d+"):
        jaxcg.minimize(lambda p: 0.0, x0)


def test_the_deepest_nesting_allowed_is_solved():
    x0 = jnp.zeros(2)
    for _ in range(199):
        x0 = {"a": x0}
    result = jaxcg.minimize(lambda p: distance(*jax.tree.leaves(p), 1), x0, lower=-1, **QUICK)
    assert_allclose(jax.tree.leaves(result.x)[0], 1)


def test_memory_that_cannot_fit_is_refused():
    x0 = np.broadcast_to(0.0, 10**10)
    with pytest.raises(ValueError, match=r"memory=1000 needs 160,000 GB"):
        jaxcg.minimize(distance, x0, (1.0,), memory=1000)
