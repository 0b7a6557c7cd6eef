"""Rules made from rules, and rules that users write."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import rules
from jaxcg.rules import Direction, Iterate
from tests.problems import bowl, bowl_gradient, path, random_bowl

RESTART = (1, 0, 0)
X0, ARGS = random_bowl(0)


def iterates(count=40):
    rng = np.random.default_rng(0)
    for _ in range(count):
        g, old_g, other = rng.normal(size=(3, 4))
        yield Iterate.from_vectors(g, old_g, 0.2 * other - old_g, rng.uniform(0.1, 2))


def numbers(direction):
    return tuple(map(float, direction[:3]))


def descent(it, direction):
    theta, beta, gamma = numbers(direction)
    return theta - (beta * it.slope + gamma * it.g_y) / it.g_g


def overshot(it):
    return it.slope > 0


@pytest.mark.parametrize(
    ("wrapped", "named"), [(rules.clip("prp"), rules.prp_plus), (rules.hu_wan("fr"), rules.mfr)]
)
def test_wrappers_rebuild_named_rules(wrapped, named):
    for it in iterates():
        assert_allclose(numbers(wrapped(it)), numbers(named(it)), rtol=1e-12)


def test_clip_takes_numbers_and_rules_and_keeps_theta():
    for it in iterates():
        assert_allclose(rules.clip("hs", 0, "dy")(it).beta, rules.hdy(it).beta, rtol=1e-12)
        theta, beta, _ = numbers(rules.sdycg(it))
        assert numbers(rules.clip("sdycg", 0.2, 0.5)(it)) == (theta, np.clip(beta, 0.2, 0.5), 0)


@pytest.mark.parametrize(
    ("wrapped", "restarts"),
    [
        (rules.powell_restart("kd"), lambda it: abs(it.dot(it.g, it.old_g)) >= 0.2 * it.g_g),
        (rules.powell_restart("kd", 0.7), lambda it: abs(it.dot(it.g, it.old_g)) >= 0.7 * it.g_g),
        (rules.descent_restart("kd", 1.2), lambda it: descent(it, rules.kd(it)) < 1.2),
        (rules.hybrid(overshot, lambda it: 0.0, "kd"), overshot),
    ],
    ids=["powell", "powell 0.7", "descent", "hybrid"],
)
def test_a_restart_fires_exactly_when_its_test_holds(wrapped, restarts):
    assert {bool(restarts(it)) for it in iterates()} == {True, False}
    for it in iterates():
        assert numbers(wrapped(it)) == (RESTART if restarts(it) else numbers(rules.kd(it)))


@pytest.mark.parametrize(("period", "wanted"), [(3, [3, 6, 9]), (None, [4, 8])])
def test_periodic_restart(period, wanted):
    rule, it = rules.periodic_restart("sdycg", period), next(iterates())
    assert [k for k in range(1, 10) if numbers(rule(it._replace(nit=k))) == RESTART] == wanted


@pytest.mark.parametrize(
    ("quadratic", "wanted"),
    [([False] * 2 + [True] * 8, [5]), ([True] * 10, []), ([False] * 30, [24])],
    ids=["on becoming quadratic", "not if it always was", "after 6n steps"],
)
def test_adaptive_restart(quadratic, wanted):
    rule, it = rules.adaptive_restart("fr"), next(iterates())
    trapezoid, state, restarts = it.step * (it.old_slope + it.slope) / 2, rule.init(it), []
    for k, flag in enumerate(quadratic, 1):
        answer = rule(it._replace(change=trapezoid * (1 if flag else 0.5), state=state))
        state = answer.state
        restarts += [k] * (numbers(answer) == RESTART)
    assert restarts == wanted


@pytest.mark.parametrize("inner", ["hs", "sdycg", "kd", lambda it: 1e9, lambda it: -1e9])
def test_hu_wan_puts_any_beta_in_the_family(inner):
    for it in iterates():
        answer = rules.hu_wan(inner)(it)
        assert_allclose(descent(it, answer), 1)
        assert abs(answer.beta) <= rules.fr(it).beta


def test_wrapped_rules_compare_by_value():
    build = lambda period: rules.periodic_restart(rules.clip("hs", 0, "dy"), period)
    assert len({build(3), build(3), build(4)}) == 2


def test_a_users_rule_may_return_beta_alone():
    own = lambda it: it.dot(it.g, it.y) / it.dot(it.old_g, it.old_g)
    ours, theirs = (path(bowl, X0, ARGS, rule=rule, maxiter=8)[1] for rule in ("prp", own))
    assert_allclose(theirs, ours, atol=1e-9)


@dataclasses.dataclass  # so it cannot be hashed
class Counting:
    unit: float

    def init(self, it):
        return {"steps": 0}

    def __call__(self, it):
        steps = it.state["steps"] + 1
        return Direction(beta=self.unit * steps, state={"steps": steps})


def test_a_rules_state_advances_once_a_step_inside_nested_wrappers():
    rule = rules.periodic_restart(rules.clip(Counting(0.01), 0, 0.065), 4)
    unseen = lambda x: bowl(x, *ARGS)  # so no program is kept for it yet
    result = jaxcg.minimize(unseen, X0, rule=rule, maxiter=8, history=True)
    assert_allclose(result.history.beta, [0, 0.01, 0.02, 0.03, 0, 0.05, 0.06, 0.065, 0])


def test_with_past_sees_earlier_gradients_and_directions():
    def rule(it, past):
        return 0.1 * it.g_g / (it.dot(past.g[2], past.g[2]) + sum(it.dot(d, d) for d in past.d))

    result, x = path(bowl, X0, ARGS, rule=rules.with_past(rule, 3), maxiter=8, history=True)
    g_g = np.sum(bowl_gradient(x, *ARGS) ** 2, axis=1)
    d_d = np.sum(np.diff(x, axis=0) ** 2, axis=1) / np.asarray(result.history.step[1:]) ** 2
    wanted = [
        0.1 * g_g[k] / ((k >= 3) * g_g[k - 3] + d_d[max(k - 3, 0) : k].sum()) for k in range(1, 9)
    ]
    assert_allclose(result.history.beta[1:], wanted, rtol=1e-8)


def test_the_solver_restarts_when_a_rule_is_useless():
    def useless(it):
        theta = jnp.array([-1, jnp.nan, 1, 0, jnp.inf])[it.nit % 5]
        return Direction(theta, jnp.array([0, 0, jnp.inf, 0, 1])[it.nit % 5])

    result = jaxcg.minimize(bowl, X0, ARGS, rule=useless, maxiter=10, history=True)
    assert_array_equal(result.history.theta, np.ones(11))
    assert_array_equal(result.history.beta, np.zeros(11))
    assert np.all(np.diff(result.history.fun) < 0)
