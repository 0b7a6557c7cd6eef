"""Continuing a run from `result.state`."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status, rules
from tests.problems import V0, auto_modes, bowl, counters, random_bowl, status, valley

X0, ARGS = random_bowl(5, bend=0.01)
STATEFUL = {"rule": rules.adaptive_restart("dy"), "line_search": "nonmonotone"}
modes = pytest.mark.parametrize("mode", [{}, {"memory": 0}, STATEFUL], ids=["auto", "lean", "past"])


def run(x0=X0, args=ARGS, **options):
    return jaxcg.minimize(bowl, x0, args, **options)


def reloaded(state):
    return pickle.loads(pickle.dumps(state))


def test_four_steps_and_four_more_are_eight():
    first = jaxcg.minimize(valley, V0, maxiter=4)
    second = jaxcg.minimize(valley, V0, maxiter=4, state=reloaded(first.state))
    whole = jaxcg.minimize(valley, V0, maxiter=8)
    assert_array_equal(second.x, whole.x)
    assert counters(second) == counters(whole)


@modes
@pytest.mark.parametrize("limit", [{"maxiter": 1}, {"maxiter": 7}, {"max_evals": 7}], ids=str)
def test_a_run_in_pieces_is_exactly_the_whole(mode, limit):
    result = run(**limit, **mode)
    for _ in range(20):
        if not result.success:
            result = run(0 * X0, state=reloaded(result.state), **limit, **mode)
    result = result if result.success else run(state=result.state, **mode)
    whole = run(**mode)
    assert whole.success
    assert_allclose(result.x, whole.x, rtol=0, atol=0)
    assert counters(result) == counters(whole)


@auto_modes
def test_a_state_can_be_used_twice(mode):
    early = run(maxiter=3, **mode)
    x = np.array(early.x)
    assert_array_equal(run(state=early.state, **mode).x, run(state=early.state, **mode).x)
    assert_array_equal(early.x, x)


@auto_modes
def test_a_finished_run_stays_put_or_goes_on_to_a_tighter_tolerance(mode):
    loose = run(gtol=1e-2, **mode)
    again = run(gtol=1e-2, state=loose.state, **mode)
    assert (again.success, counters(again)) == (True, counters(loose))
    tight = run(gtol=1e-9, state=loose.state, **mode)
    assert tight.success
    assert abs(tight.jac).max() <= 1e-9


@auto_modes
@pytest.mark.parametrize("first", [{}, {"maxiter": 3}], ids=["finished", "paused"])
def test_new_args_give_the_new_answer_and_true_values(mode, first):
    state, moved = run(**first, **mode).state, (ARGS[0], ARGS[1] + 3, ARGS[2])
    result = run(args=moved, state=state, **mode)
    assert result.success
    assert_allclose(result.x, moved[1], atol=1e-7)
    for maxiter in (0, 1):
        result = run(args=moved, state=state, maxiter=maxiter, **mode)
        assert_allclose(result.fun, bowl(result.x, *moved))


def test_history_continues():
    first = run(maxiter=4, history=True)
    second = run(maxiter=4, history=True, state=first.state)
    assert_array_equal(second.history.fun[:5], first.history.fun)
    assert second.history.fun.shape == (9,)
    assert second.history.fun[8] == second.fun
    assert_allclose(second.fun, run(maxiter=8).fun, rtol=1e-9)


def test_resuming_inside_jit():
    result = jax.jit(lambda state: run(state=state, maxiter=4))(run(maxiter=4).state)
    assert (status(result), counters(result)) == (Status.MAX_ITERATIONS, counters(run(maxiter=8)))


def test_resuming_under_tighter_bounds_stays_inside_them():
    state = run(maxiter=3, lower=-9.0, rule="hs").state
    for maxiter in (0, 1, 1000):
        result = run(state=state, lower=5.0, maxiter=maxiter, rule="hs")
        assert result.x.min() >= 5
    assert result.success


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x0": np.float32(X0)}, "dtype"),
        ({"rule": "fr", "memory": 0}, "rule"),
        ({"memory": 3}, "memory"),
        ({"line_search": "armijo"}, "line search"),
        ({"preconditioner": lambda g, x: g}, "preconditioner"),
    ],
)
def test_another_problems_state_is_refused(change, cause):
    state = run(maxiter=1, memory=0).state
    with pytest.raises(ValueError, match=cause):
        run(state=state, **{"memory": 0} | change)
