"""Each step rule against its definition, and the papers' presets."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg.line_search import (
    Armijo,
    FixedLipschitz,
    FixedQ,
    ModifiedArmijo,
    Nonmonotone,
    ScaledArmijo,
    StrongWolfe,
)
from tests.problems import Counted, bowl, bowl_gradient, path, random_bowl, status

X0, ARGS = random_bowl(1, condition=30)
QUADRATIC = (*ARGS[:2], 0.0)
LIPSCHITZ = 30
COUNTED = Counted(bowl)


def f(x):
    return float(bowl(x, *ARGS))


def lines(search, rule="mfr", steps=10):
    """For each step of a run: x, the gradient, the direction and the step's length."""
    result, x = path(bowl, X0, ARGS, rule=rule, line_search=search, maxiter=steps, history=True)
    lengths = np.asarray(result.history.step[1:])
    d = np.diff(x, axis=0) / lengths[:, None]
    assert_allclose(d[0], -bowl_gradient(X0, *ARGS), rtol=1e-9)
    return list(zip(x[:-1], bowl_gradient(x[:-1], *ARGS), d, lengths, strict=True))


def backtrack(x, g, d, c1, rho, initial=1.0, penalty=0.0):
    steps = (initial * rho**j for j in itertools.count())
    return next(a for a in steps if f(x + a * d) <= f(x) + c1 * a * g @ d - penalty * a * a * d @ d)


@pytest.mark.parametrize(
    ("search", "constants"),
    [
        (Armijo(0.3, 0.7, initial=2), (0.3, 0.7, 2)),
        (ModifiedArmijo(0.1, 0.6, penalty=20), (0.1, 0.6, 1, 20)),
    ],
    ids=["armijo", "modified"],
)
def test_backtracking_takes_the_longest_step_that_passes(search, constants):
    for x, g, d, step in lines(search):
        assert_allclose(step, backtrack(x, g, d, *constants))


def test_scaled_armijo_scales_the_step_unless_that_loses_the_decrease():
    factor = lambda k: 0.6 + 3 * (k % 2)
    for k, (x, g, d, step) in enumerate(lines(ScaledArmijo(0.1, 0.5, factor=factor))):
        plain = backtrack(x, g, d, 0.1, 0.5)
        scaled = factor(k) * plain
        passes = f(x + scaled * d) <= f(x) + 0.1 * scaled * g @ d
        assert passes == (k % 2 == 0)
        assert_allclose(step, scaled if passes else plain)


DIAGONAL = np.linspace(1, 2, len(X0))


@pytest.mark.parametrize(
    ("search", "formula"),
    [
        (FixedLipschitz(LIPSCHITZ), lambda g, d: -g @ d / (2 * LIPSCHITZ * d @ d)),
        (FixedQ(0.06, 2), lambda g, d: -0.06 * g @ d / (2 * d @ d)),
        (FixedQ(0.03, lambda d: DIAGONAL * d), lambda g, d: -0.03 * g @ d / (d @ (DIAGONAL * d))),
    ],
    ids=["lipschitz", "number", "function"],
)
def test_fixed_steps_follow_their_formulas(search, formula):
    _, points = path(bowl, X0, QUADRATIC, rule="sfr", line_search=search, maxiter=10)
    x, g = X0, bowl_gradient(X0, *QUADRATIC)
    d = -g
    assert len(points) == 11
    for point in points[1:]:
        x, old_g = x + formula(g, d) * d, g
        g = bowl_gradient(x, *QUADRATIC)
        d = (-(d @ (g - old_g)) * g + (g @ g) * d) / (old_g @ old_g)
        assert_allclose(point, x, atol=1e-10)


def test_fixed_steps_evaluate_f_only_for_the_report():
    options = {"jac": bowl_gradient, "rule": "sfr", "line_search": FixedLipschitz(LIPSCHITZ)}
    result = jaxcg.minimize(COUNTED, X0, QUADRATIC, gtol=1e-6, **options)
    points, _ = COUNTED.take()
    assert result.success
    assert len(points) == result.nfev == 1
    assert result.njev >= result.nit > 10
    assert_allclose(result.fun, bowl(result.x, *QUADRATIC), rtol=1e-9)

    steeper = (100 * QUADRATIC[0], *QUADRATIC[1:])  # so the constant is wrong
    result = jaxcg.minimize(COUNTED, X0, steeper, **options)
    assert status(result) == Status.LINE_SEARCH_FAILED
    assert result.fun <= bowl(X0, *steeper) * (1 + 1e-12)


@pytest.mark.parametrize(
    ("rule", "search", "length"),
    [
        ("bb", None, lambda s, y: s @ s / (s @ y)),
        ("bb2", None, lambda s, y: s @ y / (y @ y)),
        (lambda it: 0.0, "bb", lambda s, y: s @ s / (s @ y)),
    ],
    ids=["bb", "bb2", "as a search"],
)
def test_barzilai_borwein_takes_its_step_whenever_raydans_test_allows(rule, search, length):
    _, x = path(bowl, X0, ARGS, rule=rule, line_search=search, maxiter=30)
    g, values, defaults = bowl_gradient(x, *ARGS), list(map(f, x)), Nonmonotone()
    for k in range(1, 30):
        ceiling = max(values[max(k + 1 - defaults.window, 0) : k + 1])
        passes = lambda to: f(to) <= ceiling + defaults.c1 * g[k] @ (to - x[k])  # noqa: B023
        proposed = x[k] - length(x[k] - x[k - 1], g[k] - g[k - 1]) * g[k]
        assert passes(x[k + 1])
        assert np.allclose(x[k + 1], proposed, rtol=0, atol=1e-10) == passes(proposed)
    if rule != "bb2":
        assert np.any(np.diff(values) > 0)
    assert jaxcg.minimize(bowl, X0, ARGS, rule=rule, line_search=search).success


def barrier(x, sign):
    value = jnp.sum(x - 0.01 * jnp.log(x))
    return sign * value + (1 - sign) * jax.lax.stop_gradient(value)


@pytest.mark.parametrize("search", ["Armijo", "scaled_armijo", "nonmonotone"])
def test_backtracking_retreats_from_nan_and_fails_on_a_wrong_gradient(search):
    x0 = np.array([0.5, 0.9])
    run = lambda sign: jaxcg.minimize(barrier, x0, (sign,), rule="prp+", line_search=search)
    assert run(1.0).success
    assert_allclose(run(1.0).x, 0.01, rtol=1e-6)
    assert status(run(-1.0)) == Status.LINE_SEARCH_FAILED
    assert_allclose(run(-1.0).x, x0)


@pytest.mark.parametrize(
    ("name", "c1", "c2", "gtol", "maxiter"),
    [
        ("zhou-ni", 1e-4, 0.1, 1e-5, 500),
        ("liu-du-wang", 0.01, 0.1, 1e-6, 9999),
        ("liu-ma-yin-1", 0.1, 0.25, 1e-6, 2000),
        ("Liu_Ma_Yin_2", 0.001, 0.1, 1e-6, 2000),
    ],
)
def test_presets_hold_the_papers_settings(name, c1, c2, gtol, maxiter):
    jaxcg.preset(name).clear()  # a caller's changes stay with the caller
    search = StrongWolfe(c1, c2, approximate=False)
    assert jaxcg.preset(name) == {
        "line_search": search,
        "gtol": gtol,
        "norm": 2,
        "maxiter": maxiter,
    }


def test_aminifards_preset_stops_at_the_first_gradient_small_beside_f():
    raised = lambda x: 1000 + bowl(x, *ARGS)
    settings = jaxcg.preset("aminifard")
    assert settings["line_search"] == StrongWolfe(1e-4, 0.99, approximate=False)
    result, x = path(raised, X0, rule="dsdl2", **settings)
    passes = [norm(bowl_gradient(p, *ARGS)) <= 1e-5 * (1 + raised(p)) for p in x]
    assert result.success
    assert passes == [False] * int(result.nit) + [True]
    assert_allclose(result.gtol, 1e-5 * (1 + result.fun))


def test_hu_wans_preset_solves_by_backtracking():
    settings = jaxcg.preset("hu-wan")
    assert isinstance(settings["line_search"], Armijo)
    result = jaxcg.minimize(bowl, X0, ARGS, rule="hu-wan", **settings)
    assert result.success
    assert_allclose(result.x, ARGS[1], atol=1e-7)
