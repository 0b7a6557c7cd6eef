"""A trace is used again only where that cannot give an old answer."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._objective import staging
from tests.problems import Counted


def first_value(fun, *args):
    """f at zero, as the solver sees it."""
    return jaxcg.minimize(fun, jnp.zeros(2), args, rule="fr", gtol=0, maxiter=0).fun


class Target:
    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        return jnp.sum((x - self.centre) ** 2)


class Hashed(Target):
    def __hash__(self):
        return 0


@dataclasses.dataclass(frozen=True)
class Holder:
    inner: Target

    def __call__(self, x):
        return self.inner(x)


def apply(x, model):
    return model(x)


def test_an_objective_that_cannot_be_hashed_may_be_the_first(monkeypatch):
    class Unhashable(Target):
        __hash__ = None

    monkeypatch.setattr(staging, "_cache", {})
    assert first_value(Unhashable(3.0)) == 18


@pytest.mark.parametrize(
    "wrap", [lambda t: t, lambda t: t.__call__, functools.partial, Holder], ids=range(4)
)
@pytest.mark.parametrize("kind", [Target, Hashed])
def test_an_object_in_args_is_read_anew(kind, wrap):  # case 58
    target = kind(1.0)
    model = wrap(target)
    assert first_value(apply, model) == 2
    target.centre = 3.0
    assert first_value(apply, model) == 18


def test_functions_and_plain_values_in_args_keep_the_trace():
    fun = Counted(lambda x, shape, name, inner: shape(x + inner(x)).sum() + len(name))
    double = functools.partial(jnp.multiply, 2)
    for _ in range(2):
        first_value(fun, jnp.cosh, "ab", double)
    assert fun.traces == 1


def test_clearing_jaxs_caches_clears_ours():  # case 59
    closed = {"centre": 1.0}
    fun = lambda x: jnp.sum((x - closed["centre"]) ** 2)
    assert first_value(fun) == 2
    closed["centre"] = 3.0
    jax.clear_caches()
    assert first_value(fun) == 18


def test_a_setting_that_makes_jit_trace_anew_makes_us():
    fun = lambda x: jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2)
    values = []
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            values.append(fun(jnp.zeros(2)))
            assert_allclose(first_value(fun), values[-1])
    assert values[0] != values[1]
