"""A state that f hands from one evaluation to the next."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from tests.problems import MODES, bowl, random_bowl

X0, ARGS = random_bowl(0, n=80)
FIRST = {"at": np.zeros(80), "count": 0}
EXACT = {"rule": "hz", "gtol": 1e-9}


def marked(x, carry, *args):
    """Its value needs a carry that it has returned, or the first."""
    known = (carry["count"] > 0) == jnp.any(carry["at"] != 0)
    return bowl(x, *args) * jnp.where(known, 1, jnp.nan), {"at": x, "count": carry["count"] + 1}


@pytest.mark.parametrize(
    "options",
    [*MODES.values(), {"rule": "hu-wan", "line_search": jaxcg.line_search.FixedLipschitz(110.0)}],
    ids=[*MODES, "fixed step"],
)
def test_the_carry_is_handed_on_and_belongs_to_x(options):
    for maxiter in (7, 20_000):
        result = jaxcg.minimize(marked, X0, ARGS, carry=FIRST, maxiter=maxiter, **options)
        assert_array_equal(result.carry["at"], result.x)
        assert result.nit < result.carry["count"] <= result.nfev
    assert result.success and result.aux is None
    assert_allclose(result.x, ARGS[1], atol=1e-6)


def test_a_rejected_trials_carry_is_dropped():
    def fun(x, spoilt):
        return jnp.sum(x - 0.01 * jnp.log(x)), spoilt | jnp.any(x <= 0)

    counted = []
    watched = lambda x, c: (jax.debug.callback(counted.append, x), fun(x, c))[1]
    result = jaxcg.minimize(watched, [5.0, 3.0], carry=False, **EXACT)
    assert result.success and not result.carry and np.min(counted) <= 0


def warm(x, root):
    """A few Newton steps for the root of x, which are enough only from a warm start."""
    for _ in range(4):
        root = (root + x / root) / 2
    return jnp.sum((root - 1000) ** 2), root


def test_a_warm_start_and_the_derivative_of_its_solution():
    def solution(shift):
        fun = lambda x, root: warm(x + shift, root)
        return jaxcg.minimize(fun, [8e5], carry=np.array([900]), max_step=1e5, **EXACT).x[0]

    x, slope = jax.value_and_grad(solution)(3.0)
    assert_allclose([x, slope], [1e6 - 3, -1], rtol=1e-7)


def slope(x, carry):
    return 2 * (carry - 1)  # from the carry that f returned at x


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x, c: ((jnp.sum((x - 1) ** 2), -x), x), {"jac": slope}),
        (lambda x, c: (((jnp.sum((x - 1) ** 2), -x), 2 * (x - 1)), x), {"jac": True}),
    ],
    ids=["jac apart", "jac together"],
)
def test_with_aux_and_a_given_gradient(fun, options):
    result = jaxcg.minimize(fun, [4, 2], carry=np.zeros(2), has_aux=True, **options, **EXACT)
    assert_allclose([result.x, -result.aux, result.carry], 1)


def test_a_carry_may_hold_keys_text_and_numbers_that_change_type():
    def fun(x, carry):
        return jnp.sum(x * x), carry | {"key": jax.random.split(carry["key"])[0], "last": x[0]}

    first = {"key": jax.random.key(0), "name": "a", "last": 0}
    result = jaxcg.minimize(fun, [0.5, 2], carry=first, maxiter=0, **EXACT)
    assert (result.carry["name"], result.carry["last"]) == ("a", 0.5)
    assert result.carry["key"] == jax.random.split(first["key"])[0]


def test_without_a_carry_there_is_none():
    assert jaxcg.minimize(bowl, X0, ARGS, maxiter=0, **EXACT).carry is None


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda x, c: x.sum(), r"must return \(value, carry\)"),
        (lambda x, c: (x.sum(), (c, c)), "structure"),
        (lambda x, c: (x.sum(), x), "shapes"),
        (lambda x, c: (x.sum(), c.astype(int if c.dtype == float else float)), "dtypes"),
    ],
)
def test_a_carry_that_cannot_be_handed_on_is_refused(fun, cause):
    with pytest.raises(TypeError, match=cause):
        jaxcg.minimize(fun, [1, 2], carry=0)
