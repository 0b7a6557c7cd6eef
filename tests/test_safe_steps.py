"""Where f is evaluated, and for how long."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.problems import V0, Counted, compilations, every_mode, status, valley

S = jnp.sum


def ions(x):
    """A well at 1.96 apart. Within a barrier at 1.04, f falls without bound."""
    r = abs(x[1] - x[0])
    return 1000 * jnp.exp(-r / 0.3) - 20 / r**6 - 14.4 / r


@every_mode
def test_a_step_does_not_cross_a_barrier(mode):
    for apart in np.linspace(1.4, 9, 39):
        result = jaxcg.minimize(ions, np.array([0, apart]), **mode)
        assert result.success
        assert abs(result.x[1] - result.x[0]) == pytest.approx(1.96, abs=0.01)


@every_mode
def test_a_line_that_is_nearly_straight_invites_no_leap(mode):
    f = Counted(lambda x, c: S(jnp.sqrt(1 + (x - c) ** 2)))
    for centre in (7.0, 40.0, 900.0):
        assert jaxcg.minimize(f, np.zeros(2), (centre,), **mode).success
        assert np.abs(f.take()[0]).max() < 25 * centre


def test_a_far_minimum_is_still_found_quickly():
    f = lambda x, c: S(jnp.sqrt(1e-4 + (x / c - 1) ** 2))
    for centre in (1e6, 1e15, 1e30):
        result = jaxcg.minimize(f, np.zeros(2), (centre,))
        assert result.success and result.nfev < 100
        assert_allclose(result.x, centre, rtol=1e-5)


def populations(logs):
    def change(t, y, rates):
        return y * (rates[::2] * np.array([1, -1]) + rates[1::2] * y[::-1] * np.array([-1, 1]))

    return diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0,
        t1=10,
        dt0=None,
        y0=jnp.ones(2),
        args=jnp.exp(logs),
        saveat=diffrax.SaveAt(ts=np.linspace(0, 10, 40)),
        stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-5),
    ).ys


@pytest.mark.slow
def test_a_fit_through_an_adaptive_solver_that_raises_far_out():
    truth, random = np.log([1.5, 1, 3, 1]), np.random.default_rng(0)
    seen = populations(truth) + 0.1 * random.normal(size=(40, 2))
    f = lambda logs: jnp.mean((populations(logs) - seen) ** 2)
    starts = [np.log([1.3, 1.2, 2.6, 0.8]), *(truth + 0.1 * random.normal(size=(7, 4)))]
    results = [jaxcg.minimize(f, starts[0])]
    with compilations() as names:  # though each trace has new custom derivatives
        jaxcg.minimize(f, starts[0])
    assert not [name for name in names if "jaxcg" in name]
    quick = jax.jit(f)
    results += [jaxcg.minimize(quick, x0) for x0 in starts[1:]]
    # Paths through noise turn on rounding. About one in twelve ends unsure.
    assert sum(bool(result.success) for result in results) >= 7
    assert np.median([result.fun for result in results]) < 0.0091
    for result in results:
        # f jumps by 0.002 where the ODE's steps change, which can trap a run. It must then fail.
        assert result.fun < 0.011 + 0.002 * (not result.success)
        assert_allclose(result.x, truth, atol=0.1)


@pytest.mark.parametrize(
    "options",
    [{}, {"memory": 0}, {"rule": "prp+", "line_search": "armijo", "maxiter": 80}],
    ids=["auto", "interpolating", "armijo"],
)
def test_max_step_holds_every_evaluation(options):
    f, here, furthest = Counted(valley), [V0], []

    def watch(result):  # the stop's check evaluates around the new point before this is called
        points = np.array(f.take()[0])
        new = np.array(result.x)
        furthest.append(np.minimum(*(np.abs(points - x).max(1) for x in (here[-1], new))).max())
        here.append(new)

    result = jaxcg.minimize(f, V0, max_step=0.1, callback=watch, **options)
    assert result.success or "line_search" in options
    assert max(furthest) <= 0.1 + 1e-12
    assert 0.09 < np.abs(np.diff(here, axis=0)).max() <= 0.1 + 1e-12


def test_max_step_through_scipy_and_compat():
    path = [V0]
    found = scipy.optimize.minimize(
        valley, V0, method=jaxcg.scipy_method, callback=path.append, options={"max_step": 0.1}
    )
    assert_allclose(found.x, [2, 4], atol=1e-2)
    assert np.abs(np.diff(path, axis=0)).max() == pytest.approx(0.1)
    short = jaxcg.compat.minimize(valley, V0, options={"max_step": 0.01, "maxiter": 1})
    assert abs(short.x - V0).max() == pytest.approx(0.01)


@pytest.mark.parametrize("options", [{}, {"learning_rate": 1.0}], ids=["searched", "fixed"])
def test_max_step_through_optax(options):
    optimizer = jaxcg.optimizer(max_step=0.01, **options)

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(valley)(x)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=valley)
        return (optax.apply_updates(x, move), state), abs(move).max()

    assert_allclose(jax.lax.scan(step, (V0, optimizer.init(V0)), length=5)[1], 0.01)


def test_max_time_stops_at_a_true_evaluation_and_the_run_can_go_on(monkeypatch):
    clock = itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr("time.perf_counter", lambda: float(next(clock)))
        cut = jaxcg.minimize(valley, V0, max_time=30, memory=0)
    assert (status(cut), cut.success) == (Status.MAX_TIME, False)
    assert cut.nit > 0 and float(cut.fun) == pytest.approx(float(valley(cut.x)), rel=1e-12)
    rest = jaxcg.minimize(valley, V0, state=cut.state, max_time=1e6, memory=0)
    assert rest.success and rest.nit == jaxcg.minimize(valley, V0, memory=0).nit


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_step": 0}, "max_step must be positive"),
        ({"max_time": -1}, "max_time cannot be negative"),
        ({"max_time": 5}, "max_time needs Python"),
    ],
)
def test_bad_limits_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jax.jit(lambda x: jaxcg.minimize(valley, x, **options))(V0)
