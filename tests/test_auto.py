"""What the default rule does beyond a published one."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._drive.programs import Programs
from jaxcg._precondition.bfgs import DenseBFGS
from tests.problems import (
    LEAN,
    auto_modes,
    bowl,
    bowl_gradient,
    misfit,
    path,
    random_bowl,
    rosenbrock,
)


def test_full_memory_takes_the_steps_of_limited_memory_that_never_fills():
    x0, args = random_bowl(3, n=12, condition=1e4)
    _, full = path(bowl, x0, args, maxiter=20)
    _, limited = path(bowl, x0, args, maxiter=20, memory=20)
    assert_allclose(full, limited, atol=1e-7)


def test_full_memory_starts_afresh_after_ten_sweeps_and_fifty_steps():
    s, y = (jnp.array([1.0, 0.5]),), (jnp.array([2.0, 3.0]),)
    empty = DenseBFGS.empty(s)

    def remember(memory):
        return memory.remember(s, y, s[0] @ y[0], y[0] @ y[0], add=jnp.bool_(True))

    worn = empty._replace(learnt=jnp.ones((2, 2)), age=jnp.int32(69))
    assert remember(worn).age == 70
    chex.assert_trees_all_close(remember(remember(worn)), remember(empty))


def test_a_long_curved_valley_is_followed_to_its_end():
    steep = lambda x: 1e7 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    for start in np.random.default_rng(0).normal([-1.2, 1], 1e-3, (60, 2)):
        result = jaxcg.minimize(steep, start)
        assert result.success and result.gtol < 1e-6  # the gradient rounds at about 1e-8
        assert_allclose(result.x, 1, atol=1e-6)


@auto_modes
def test_a_polynomial_fit_with_a_condition_number_above_1e11(mode):
    powers, steps = np.vander(np.linspace(0, 1, 30), 9), []
    assert np.linalg.cond(powers) ** 2 > 1e11
    for data in np.random.default_rng(0).normal(size=(15, 30)):
        result = jaxcg.minimize(misfit, np.zeros(9), (powers, data), gtol=1e-7, **mode)
        assert result.success
        # This is the most that such a gradient leaves to gain.
        most = 9 * 1e-7**2 / (4 * np.linalg.svd(powers)[1][-1] ** 2)
        assert_allclose(result.fun, np.linalg.lstsq(powers, data)[1], atol=most, rtol=0)
        steps.append(result.nit)
    assert np.median(steps) < 100  # Rounding gives the counts a long tail.


@pytest.mark.parametrize("bend", [0, 0.1])
def test_a_long_run_takes_about_one_evaluation_a_step(bend):
    x0, args = random_bowl(0, n=300, condition=1e3, bend=bend)
    result = jaxcg.minimize(bowl, x0, args, gtol=1e-7, **LEAN)
    assert abs(bowl_gradient(result.x, *args)).max() <= 1e-7
    assert result.nit > 100
    assert result.nfev <= 1.2 * result.nit


def test_interpolated_steps_truly_descend_and_their_history_is_close():
    result, points = path(rosenbrock, np.zeros(80), maxiter=400, history=True, **LEAN)
    true = np.asarray(jax.vmap(rosenbrock)(points))
    recorded, falls = np.asarray(result.history.fun), -np.diff(true)
    assert np.all(falls > 0)
    assert np.any(abs(recorded - true) > 1e-12 * true)
    assert np.all(abs(recorded - true)[1:] <= 0.05 * falls)


def vectors_held(shape, **options):
    x = jax.ShapeDtypeStruct(shape, float)
    fun = lambda x, c: jnp.sum(c * x * x)

    def vectors(function):
        sizes = jax.jit(function).lower(x, x).compile().memory_analysis()
        return (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / (8 * x.size)

    own = vectors(jax.value_and_grad(fun)) - 1  # the gradient counts as the solver's
    return vectors(lambda x, c: jaxcg.minimize(fun, x, (c,), **options).x) - own


@pytest.mark.parametrize("options", [LEAN, {"rule": "sdycg"}, {"rule": "dk"}], ids=str)
def test_the_lean_solve_holds_at_most_six_vectors(options):
    older = jax.__version_info__ < (0, 10, 2)  # their compiler stores one more
    assert vectors_held((100_000,), gtol=1e-8, **options) < 6.1 + older
    # The default stop's linear CG adds the scales, and a byte for each unknown.
    assert vectors_held((100_000,), **options) < 7.25 + older


@pytest.mark.parametrize("unused", [0, 3], ids=["one minimiser", "flat directions"])
def test_a_bare_check_keeps_no_vector_of_an_earlier_stage(monkeypatch, unused):
    """Between its programs it needs x, the gradient, the scales and linear CG's three."""
    x0, held, call = jnp.zeros(20_011), [], Programs.call_packed

    def counted(*args):
        arrays = (v for v in jax.live_arrays() if v.shape == x0.shape)
        held.append(len({v.unsafe_buffer_pointer() for v in arrays}) - 1)
        return call(*args)

    def fun(x):
        return jnp.sum((jnp.linspace(1, 3, x.size) * jnp.cosh(x - 1))[unused:])

    monkeypatch.setattr(Programs, "call_packed", counted)
    assert jaxcg.minimize(fun, x0, **LEAN).success
    assert max(held) == 6


@pytest.mark.slow
def test_learning_adds_at_most_four_vectors():
    assert vectors_held((2**25,)) < 10.1


@pytest.mark.parametrize("domain", [{"lower": 0.0}, {"lower": 0.0, "upper": 1.0}], ids=str)
def test_bounds_take_at_most_eight_vectors(domain):
    assert vectors_held((100_003,), **LEAN, **domain, gtol=1e-8) < 8.1
    assert vectors_held((100_003,), **LEAN, **domain) < 8.35  # with two bytes for each unknown


def test_a_tiny_cheap_problem_is_helped_only_if_it_has_far_to_go():
    def solve(condition):
        return jaxcg.minimize(
            lambda x, c: jnp.sum(c * x * x),
            np.ones(65),
            (np.geomspace(1, condition, 65),),
            gtol=1e-6,
        )

    short, long = solve(100), solve(1e6)
    assert short.njev > 40 and short.method.endswith("memory 0, preconditioner none")
    assert long.success and long.njev < 150
