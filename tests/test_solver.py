"""The stopping tests and limits, the step-by-step Solver, and a large problem."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from tests.problems import (
    V0,
    auto_modes,
    bowl,
    bowl_gradient,
    counters,
    every_mode,
    path,
    random_bowl,
    rosenbrock,
    status,
    valley,
)

X0, ARGS = random_bowl(2)


def assert_only_the_last(passes):
    assert list(passes) == [False] * (len(passes) - 1) + [True]


@pytest.mark.parametrize("order", [np.inf, 2, 1])
def test_a_run_stops_at_the_first_point_whose_gradient_passes(order):
    start = norm(bowl_gradient(X0, *ARGS), order)
    for options, threshold in (
        ({"gtol": 1e-3}, 1e-3),
        ({"gtol_rel": 1e-7}, 1e-7 * start),
        ({"gtol": 1e-9, "gtol_rel": 1e-3}, 1e-3 * start),
    ):
        result, x = path(bowl, X0, ARGS, rule="hs", norm=order, **options)
        assert status(result) == Status.CONVERGED
        assert_allclose(result.gtol, threshold)
        assert_only_the_last(norm(bowl_gradient(x, *ARGS), order, axis=1) <= threshold)


def test_ftol_and_xtol_stop_at_the_first_small_step():
    raised = lambda x: bowl(x, *ARGS) - 5
    result, x = path(raised, X0, memory=0, preconditioner=False, ftol=1e-5, xtol=0)
    values = np.array(list(map(raised, x)))
    assert (status(result), result.success) == (Status.FTOL_MET, True)
    assert_only_the_last(-np.diff(values) <= 1e-5 * abs(values[1:]))

    result, x = path(raised, X0, memory=0, preconditioner=False, ftol=0, xtol=1e-4)
    assert (status(result), result.success) == (Status.XTOL_MET, True)
    assert_only_the_last(abs(np.diff(x, axis=0)).max(axis=1) <= 1e-4 * abs(x[1:]).max(axis=1))


@auto_modes
def test_limits_are_kept_and_the_result_is_a_true_evaluation(mode):
    for limit in range(1, 30):
        result = jaxcg.minimize(bowl, X0, ARGS, gtol=0, max_evals=limit, **mode)
        assert (status(result), result.success) == (Status.MAX_EVALUATIONS, False)
        # A pass needs room for three probes, its own evaluation, and one to complete the result.
        assert limit - 4 <= max(result.nfev, result.njev) <= limit
        assert_allclose(result.jac, bowl_gradient(result.x, *ARGS), atol=1e-11)
    for limit in range(15):
        result = jaxcg.minimize(bowl, X0, ARGS, gtol=0, maxiter=limit, **mode)
        assert (status(result), result.nit) == (Status.MAX_ITERATIONS, limit)
        assert_allclose(result.jac, bowl_gradient(result.x, *ARGS), atol=1e-11)


@auto_modes
def test_converging_on_the_last_allowed_step_is_success(mode):
    nit = jaxcg.minimize(bowl, X0, ARGS, **mode).nit
    assert jaxcg.minimize(bowl, X0, ARGS, maxiter=nit, **mode).success
    at_the_answer = functools.partial(jaxcg.minimize, bowl, ARGS[1], ARGS, maxiter=0, **mode)
    assert at_the_answer().success
    assert at_the_answer(max_evals=1, gtol=1e-8).success
    assert status(at_the_answer(max_evals=1)) == Status.MAX_EVALUATIONS  # it cannot be confirmed


@auto_modes
def test_an_unreachable_gtol_is_a_precision_limit(mode):
    f = lambda x: bowl(x, *ARGS) + jnp.sum(x) / 3
    result = jaxcg.minimize(f, X0, gtol=1e-30, **mode)
    assert (status(result), result.success) == (Status.PRECISION_LIMIT, False)
    assert abs(result.jac).max() < 1e-11
    assert result.nfev < 2000


def test_chance_records_of_the_gradient_do_not_prolong_a_run_at_the_rounding_level():
    state = jaxcg.Solver(bowl, ARGS, memory=0).init(X0).state
    progress = state.progress._replace(stalled_checks=jnp.int32(5))
    value, g_g = state.value, progress.record_g_g
    arrive = functools.partial(progress.arrive, stepped=True)
    assert arrive(value, g_g, 0.0).stalled_checks == 5
    assert arrive(value, g_g / 4, 0.0).stalled_checks == 4
    assert arrive(value - 1, g_g, 0.0).stalled_checks == 0


def test_every_status_has_its_own_message():
    assert len({code.message for code in Status}) == len(Status)
    assert Status(jnp.int32(1)) is Status.MAX_ITERATIONS


@every_mode
def test_init_step_and_run_equal_minimize(mode):
    solver = jaxcg.Solver(bowl, ARGS, **mode)
    whole = jaxcg.minimize(bowl, X0, ARGS, **mode)
    result = solver.init(X0)
    assert (status(result), counters(result)) == (Status.RUNNING, (0, 1, 1))
    for k in range(1, 6):
        result = solver.step(result)
        assert result.nit == k
        assert_allclose(result.x, jaxcg.minimize(bowl, X0, ARGS, maxiter=k, **mode).x, atol=1e-12)
    for finished in (solver.run(result), solver.run(X0)):
        assert (status(finished), counters(finished)) == (Status.CONVERGED, counters(whole))
        assert_allclose(finished.x, whole.x, atol=1e-12)

    while result.status == Status.RUNNING:
        result = solver.step(result)
        assert_allclose(result.jac, bowl_gradient(result.x, *ARGS), atol=1e-11)
    assert result.success
    chex.assert_trees_all_equal(solver.step(result), result)
    chex.assert_trees_all_equal(solver.run(result), result)


@pytest.mark.parametrize(
    "mode", [{}, {"memory": 0, "preconditioner": False}, {"rule": "kd", "history": True}], ids=str
)
@pytest.mark.parametrize(
    ("dtype", "x64"), [("float64", True), ("float32", True), ("float32", False)]
)
def test_a_step_keeps_every_type(mode, dtype, x64):
    types = lambda tree: [(v.shape, v.dtype, v.weak_type) for v in jax.tree.leaves(tree)]
    with jax.enable_x64(x64):
        solver = jaxcg.Solver(valley, **mode)
        first = jax.eval_shape(solver.init, V0.astype(dtype))
        second = jax.eval_shape(solver.step, first)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert types(first) == types(second)


def test_a_jitted_step_traces_once_and_scans():
    chex.clear_trace_counter()
    solver = jaxcg.Solver(valley, memory=0, preconditioner=False, maxiter=7)
    step = jax.jit(chex.assert_max_traces(solver.step, n=1))
    result = first = solver.init(V0)
    values = []
    for _ in range(9):
        result = step(result)
        values.append(result.fun)
    last, scanned = jax.lax.scan(lambda r, _: (step(r), r.fun), first, length=10)
    assert_allclose(scanned[1:], values, rtol=1e-10)
    assert (status(last), last.nit) == (Status.MAX_ITERATIONS, 7)
    assert_array_equal(counters(last), counters(result))


@pytest.mark.parametrize("rule", ["auto", "sdycg"])
def test_float32_reaches_the_answer_with_a_million_unknowns(rule):
    def f(x, weights, centre):
        return jnp.sum(weights * jnp.cosh(x - centre)) + jnp.sum(jnp.diff(x - centre) ** 2)

    rng = np.random.default_rng(0)
    weights, centre = (rng.uniform(1, 3, 10**6).astype(np.float32) for _ in range(2))
    result = jaxcg.minimize(f, np.zeros_like(centre), (weights, centre), rule=rule)
    assert result.success
    assert result.x.dtype == np.float32
    assert abs(result.x - centre).max() < 1e-4


def test_slow_progress_is_not_blamed_on_the_precision():
    """The gradient stays level while the answer spreads along the chain, and f is too coarse."""
    result = jaxcg.minimize(lambda x: 1e16 + rosenbrock(x), np.zeros(500), rule="dk", maxiter=600)
    assert abs(result.jac).max() > 1
    assert status(result) == Status.MAX_ITERATIONS
