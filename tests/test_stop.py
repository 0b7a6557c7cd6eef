"""Under the default tolerance, success means the answer, in any units."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxcg
from bench.units import random_units
from jaxcg import Status
from jaxcg._stopping import distance
from jaxcg._stopping.measurement import Measurement
from tests.problems import LEAN, bowl, misfit, random_bowl, rosenbrock, status

S = jnp.sum
every_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def solve(dtype, f, x0, *args, **options):
    with jax.enable_x64(dtype is np.float64):
        data = tuple(np.asarray(arg, dtype) for arg in args)
        return jaxcg.minimize(f, np.asarray(x0, dtype), data, **options)


def assert_right(result, x, rtol=1e-3, atol=0):
    assert status(result) == Status.CONVERGED
    assert result.grad_norm <= result.gtol
    assert_allclose(result.x, x, rtol=rtol, atol=atol)


def newton(features, slope, curvature):
    """The minimum of a convex sum over `features @ b`."""
    sizes = np.linalg.norm(features, axis=0)
    z = features / sizes
    equations = lambda b: (z.T @ slope(z @ b), z.T * curvature(z @ b) @ z)
    b = np.zeros(len(sizes))
    for step in range(200):
        g, h = equations(b)
        b -= np.linalg.solve(h, g) * (0.05 if step < 150 else 1)
    return b / sizes


def decay(p, t, y):
    return S((p[0] * jnp.exp(-t / p[1]) + p[2] - y) ** 2)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("decay", "float32"),
        ("decay", "float64"),
        ("non_negative", "float32"),
        ("wide_non_negative", "float64"),
        ("wide_logistic", "float32"),
    ],
)
def test_random_units(name, dtype):
    found = random_units.tally(list(random_units.runs(name, dtype, 8, "jaxcg")), dtype)
    assert (found["right"], found["false"]) == (8, 0)


@pytest.mark.parametrize("options", [{"rule": "hz"}, LEAN], ids=["named", "lean"])
def test_a_run_that_may_not_be_helped_claims_no_wrong_answer(options):
    runs = random_units.runs("decay", "float32", 12, "jaxcg", maxiter=500, **options)
    found = random_units.tally(list(runs), "float32")
    assert found["false"] == 0 and found["right"] >= (10 if options is LEAN else 1)


@every_dtype
def test_a_likelihood_whose_scale_is_large(dtype):
    def weibull(p, t):
        z = t / p[0]
        return -S(jnp.log(p[1] / p[0]) + (p[1] - 1) * jnp.log(z) - z ** p[1])

    u = np.random.default_rng(0).weibull(1.7, 50)
    profile = lambda k: u**k @ np.log(u) / (u**k).sum() - 1 / k - np.log(u).mean()
    k = optimize.brentq(profile, 0.1, 20)
    for unit in (1e7, 1e10):
        result = solve(dtype, weibull, [unit / 2, 1], u * unit)
        assert_right(result, [unit * np.mean(u**k) ** (1 / k), k])


@every_dtype
def test_a_decay_in_awkward_units(dtype):
    for height, time in [(2e-9, 3), (2e-6, 3), (2, 1.5e-6), (2000, 1.5e-6)]:
        t, truth = np.linspace(0, 4, 50) * time, np.array([height, time, height / 2])
        y = height * (np.exp(-t / time) + 0.5)
        for start in ([0.5, 2, 1], [1.4, 0.8, 1.4]):
            assert_right(solve(dtype, decay, truth * start, t, y), truth)


def test_a_named_rule_says_what_to_pass_and_that_works():
    t = np.linspace(0, 4e-6, 50)
    problem = np.float32, decay, [2.8, 1.2e-6, 1.4], t, 2 * np.exp(-t / 1.5e-6) + 1
    alone = solve(*problem, rule="sdycg")
    assert not alone.success
    assert "badly scaled" in alone.message and 'preconditioner="auto"' in alone.message
    assert_right(solve(*problem, rule="sdycg", preconditioner="auto"), [2, 1.5e-6, 1])


def test_a_log_link_with_a_large_covariate():
    random = np.random.default_rng(0)
    u = random.random(60)
    features = np.c_[np.ones(60), random.random(60) < 0.5, 3e4 * u]
    y = random.poisson(np.exp(2 + 0.5 * features[:, 1] + 2 * u))
    f = lambda b, features, y: S(jnp.exp(features @ b) - y * (features @ b))
    wanted = newton(features, lambda z: np.exp(z) - y, np.exp)
    assert_right(solve(np.float32, f, np.zeros(3), features, y), wanted, 1e-2)


@every_dtype
def test_answers_just_inside_a_singular_bound(dtype):
    f = lambda x, c: S(x * jnp.log(x) + c * x)
    for c in ([0, 10, 30], [25, -3, 12], [1, 20, 20]):
        assert_right(solve(dtype, f, np.ones(3), c, lower=0), np.exp(-1 - np.array(c)), 1e-2)


@jax.jit
def cross_entropy(x, shares, offset):
    return jax.nn.logsumexp(x) - shares @ x + offset


@every_dtype
@pytest.mark.parametrize("is_divergence", [False, True], ids=["f is near one", "f is noise"])
def test_rounding_along_a_flat_direction_is_no_slope(dtype, is_divergence):
    for share in np.linspace(0.1, 0.45, 150):
        shares = np.array([share, 1 - share])
        offset = is_divergence * shares @ np.log(shares)
        result = solve(dtype, cross_entropy, np.zeros(2), shares, offset)
        assert result.success
        assert_allclose(special.softmax(np.asarray(result.x)), shares, rtol=1e-3)


@every_dtype
def test_a_flat_direction_does_not_carry_a_small_x_off(dtype):
    """Near zero, the gradient's rounding comes from the terms of f, and not from x."""
    for share in np.arange(462, 512) / 1024:  # so that the shares add up to exactly one
        result = solve(dtype, cross_entropy, np.zeros(2), [share, 1 - share], 0)
        assert result.success and np.max(np.abs(result.x)) < 1


@every_dtype
@pytest.mark.parametrize("units", [-1000, -100, 100, 1000])
def test_a_slight_endless_slope_ends_in_no_wrong_success(dtype, units):
    """Shares that do not quite add up to one carry x off along the flat direction."""
    no_bottom = Status.NO_MINIMUM, Status.UNBOUNDED
    no_progress = Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED
    for share in np.linspace(0.1, 0.45, 15):
        shares = np.array([share, 1 - share])
        excess = units * float(np.finfo(dtype).eps)
        result = solve(dtype, cross_entropy, np.zeros(2), shares * (1 + excess), 0)
        if result.success:
            assert_allclose(special.softmax(np.asarray(result.x, float)), shares, rtol=1e-3)
        else:
            assert status(result) in (*no_bottom, *no_progress) and np.isfinite(result.fun)


@pytest.mark.parametrize(
    ("dtype", "n"), [(np.float32, 6), (np.float32, 8), (np.float32, 12), (np.float64, 20)]
)
def test_curvatures_that_run_down_to_zero_with_no_gap_are_not_flat(dtype, n):
    """A polynomial fit has one minimum, however little of its Hessian the precision resolves."""
    for seed in range(20, 32):
        random = np.random.default_rng(seed)
        t = random.uniform(0, 1, 40) + random.choice([0, 0, 0.3])
        powers = np.vander(t, n, increasing=True).astype(dtype).astype(float)
        y = np.sin(random.uniform(2, 12) * t) + 10 ** random.uniform(-3, -1) * random.normal(
            size=40
        )
        result = solve(dtype, misfit, np.zeros(n), powers, y, max_evals=3000)
        least = np.sum((powers @ np.linalg.lstsq(powers, y, rcond=0)[0] - y) ** 2)
        if result.success:
            assert result.fun < 1.05 * least
        else:
            assert status(result) in (Status.PRECISION_LIMIT, Status.MAX_EVALUATIONS)


def test_a_narrow_valley_with_low_walls_is_followed():
    """Lanczos's three decays, of whose Hessian float32 resolves all but one direction."""
    times = np.linspace(0, 1.15, 24)
    seen = np.exp(-np.outer(times, [1, 3, 5])) @ [0.0951, 0.8607, 1.5576]
    f = lambda p, times, seen: S((jnp.exp(-jnp.outer(times, p[3:])) @ p[:3] - seen) ** 2)
    for seed in range(12):
        start = np.array([1.2, 5.6, 6.5, 0.3, 5.5, 7.6]) * np.random.default_rng(seed).uniform(
            0.9, 1.1, 6
        )
        result = solve(np.float32, f, start, times, seen)
        merged = result.fun == pytest.approx(4.29e-6, rel=0.01)  # the best fit by two decays
        assert not result.success or result.fun < 1e-9 or merged


@every_dtype
def test_redundant_groups_beside_an_uncentred_covariate_are_flat(dtype):
    for seed in range(12):
        random = np.random.default_rng(seed)
        groups = (np.eye(3)[random.integers(3, size=200)] for _ in range(2))
        offset = 0.01 / np.sqrt(np.finfo(dtype).eps)
        features = np.c_[np.ones(200), *groups, offset + random.normal(size=200)]
        y = features @ random.normal(size=8) + random.normal(size=200)
        result = solve(dtype, misfit, np.zeros(8), features, y)
        assert result.success and "undetermined" in result.message
        fitted = features @ np.linalg.lstsq(features, y, rcond=1e-15)[0]
        assert_allclose(features @ np.asarray(result.x), fitted, atol=0.05)


def test_a_small_variable_whose_gradient_shrinks_is_making_progress():
    """f, the decrement and the distance stay as they were, as they do under a logarithm."""
    state = solve(np.float64, lambda x: S(jnp.cosh(x - 1)), np.zeros(3)).state
    method = SimpleNamespace(eps=2e-16, noise=1e-14, confirms=True, takes_newton=True)
    point = SimpleNamespace(state=state, setup=SimpleNamespace(method=method))
    last = state.progress.termination._replace(root_decrement=0.0, fruitless=jnp.int32(0))
    blank = Measurement(**dict.fromkeys(Measurement._fields))
    work = blank._replace(termination=last, probe=last.probe._replace(nearest=0.0, gradient=20.0))
    counts = []
    for gradient in (15.0, 12.0, 9.0, 14.0, 12.0, 10.0, 10.0, 0.0):
        work, _ = distance._compared(point, work, 0.0, 0.0, jnp.float64(gradient))
        counts.append(work.termination.fruitless)
    assert counts == [0, 0, 0, 1, 1, 1, 2, 3]  # a setback counts, and the way back from it does not


def test_a_start_at_the_answer():
    f = lambda b, features, y, n: S(n * jnp.logaddexp(0, features @ b) - y * (features @ b))
    for seed in set(range(30)) - {14}:  # that design is singular
        random = np.random.default_rng(seed)
        features = np.c_[np.ones(12), (random.random((12, 3)) < 0.5) - 0.4]
        n = np.round(10 ** random.uniform(2.5, 6, 12))
        y = random.binomial(n.astype(int), special.expit(features @ [-1.5, 1, 0.5, -1]))
        slope = lambda z, n=n, y=y: n * special.expit(z) - y
        wanted = newton(features, slope, lambda z, n=n: n * special.expit(z) * special.expit(-z))
        assert_right(solve(np.float64, f, wanted, features, y, n), wanted, 1e-6)


@every_dtype
def test_an_answer_of_zero_that_is_also_the_start(dtype):
    data = np.random.default_rng(0).normal(size=(1000, 2))
    result = solve(dtype, lambda x, d: S((x - d) ** 2), [0, 0], data - data.mean(0))
    assert_right(result, 0, atol=1e-6)


@pytest.mark.parametrize("size", [3, 300])
@every_dtype
def test_stiff_variables_excuse_no_other(dtype, size):
    f = lambda x, s: s * S((1 + np.arange(size) % 3) * (x[:-1] ** 2 - 2) ** 2) + (x[-1] - 100) ** 2
    for stiffness in (1e9, 1e14, 1e20):
        result = solve(dtype, f, np.ones(size + 1), stiffness)
        assert_right(result, [*[2**0.5] * size, 100])


def test_misra1a():
    """The data are from NIST's Statistical Reference Datasets."""
    pressure = [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8]
    pressure += [378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760.0]
    volume = [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02]
    volume += [44.82, 50.76, 55.05, 61.01, 66.40, 75.47, 81.78]
    f = lambda b, x, y: S((b[0] * (1 - jnp.exp(-b[1] * x)) - y) ** 2)
    result = solve(np.float32, f, [500, 1e-4], pressure, volume)
    assert_right(result, [238.94, 5.5016e-4])
    assert result.fun == pytest.approx(0.12455, rel=1e-3)


@pytest.mark.parametrize(("dtype", "seconds"), [(np.float32, 3e7), (np.float64, 3e3)])
def test_a_straight_line_against_unix_time(dtype, seconds):
    t = (1.7e9 + np.linspace(0, seconds, 40)).astype(dtype)
    y = 20 + np.linspace(0, 5, 40) + 0.1 * np.random.default_rng(0).normal(size=40)
    slope, mean = np.polyfit(t.astype(float) - 1.7e9, y, 1)
    result = solve(dtype, lambda p, t, y: S((p[0] + p[1] * t - y) ** 2), [0, 0], t, y)
    assert_right(result, [mean - 1.7e9 * slope, slope], 1e-2)


def test_a_wide_leaf_is_not_judged_by_a_narrow_one():
    f = lambda p: (p["a"] - 1) ** 2 + 1e-6 * (p["b"] - 5) ** 2
    result = jaxcg.minimize(f, {"a": np.float32(0), "b": np.float64(0)})
    assert result.success
    assert_allclose([result.x["a"], result.x["b"]], [1, 5], rtol=1e-6)


def test_half_precision_claims_no_wrong_answer():
    f = lambda x: rosenbrock(x.astype(np.float32))
    for x0 in ([1.25, 1.6484375], [1.5, 2], [0.5, 0.25]):
        result = jaxcg.minimize(f, jnp.array(x0, jnp.bfloat16))
        right = abs(np.asarray(result.x, float) - 1).max() < 0.02
        assert status(result) == Status.PRECISION_LIMIT or (result.success and right)
    # Where the minimum is well conditioned, half precision is enough.
    result = jaxcg.minimize(
        lambda x: S((x.astype(np.float32) - 1) ** 2), jnp.zeros(2, jnp.bfloat16)
    )
    assert result.success and np.all(result.x == 1)


def test_a_resumed_run_is_not_judged_by_the_old_problem():
    f, w = lambda x, w, c: S(w * (x - c) ** 2), np.array([1, 3])
    first = solve(np.float32, f, [0, 0], w, 1)
    assert_right(solve(np.float32, f, [0, 0], w * 1e-7, 5, state=first.state), 5)


@pytest.mark.parametrize("options", [{}, {"rule": "hz"}], ids=["auto", "named"])
@every_dtype
def test_a_symmetric_start_leaves_its_saddle(dtype, options):
    f = lambda x, m: S((jnp.outer(x, x) - m) ** 2)
    for x0, unit in [([1, 1], 1), ([0, 0], 1), ([1, 1], 1e-4), ([0, 0], 1e4)]:
        matrix = unit**2 * np.array([[2, -1], [-1, 2]])
        result = solve(dtype, f, unit * np.array(x0), matrix, **options)
        assert result.success
        assert result.fun == pytest.approx(unit**4, rel=1e-4)


@pytest.mark.parametrize("size", [8, 40])
def test_one_gentle_falling_direction_among_many_is_found(size):
    def f(x, basis, curvatures):
        y = basis @ x
        return S(curvatures * (y[1:] - 1) ** 2) + 0.01 * (y[0] ** 2 - 1) ** 2

    for seed in range(8):
        basis, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))
        result = solve(np.float64, f, np.zeros(size), basis, np.geomspace(1, 10, size - 1))
        assert result.success and result.fun < 1e-10


def test_a_large_factorisation_leaves_zero():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(60, 1)) @ random.normal(size=(1, 50))
    f = lambda p: S((jnp.outer(*p) - matrix) ** 2)
    result = jaxcg.minimize(f, (np.zeros(60), np.zeros(50)))
    assert result.success and result.fun < 1e-10


@every_dtype
def test_a_flat_direction_is_no_obstacle_and_is_not_followed(dtype):
    random = np.random.default_rng(0)
    matrix, b = random.normal(size=(3, 6)), random.normal(size=3)
    result = solve(dtype, lambda x, a, b: S((a @ x - b) ** 2), np.zeros(6), matrix, b)
    assert_right(result, np.linalg.pinv(matrix) @ b, atol=1e-4)


@pytest.mark.parametrize("size", [20, 2, 5, 60, 300])
@every_dtype
def test_a_well_scaled_problem_pays_for_one_probe(dtype, size):
    """Chebyshev's bound gives the products that shrink a random vector to 1e-3."""
    probe = min(size, 30**0.5 / 2 * np.log(2e3 * size**0.5))
    for seed in range(4):
        x0, args = random_bowl(seed, size, condition=30)
        result = solve(dtype, bowl, x0, *args)
        assert_right(result, args[1], atol=1e-4)
        exact = solve(dtype, bowl, x0, *args, gtol=float(result.gtol))
        # Balancing and Newton's step may take as many again.
        assert 0 < result.njev - exact.njev <= 2 * 2 * probe


@every_dtype
def test_separable_data_ends_promptly_and_says_why(dtype):
    f = lambda w, signed: S(jax.nn.softplus(-signed @ w))
    for size in (1, 3, 100):
        features = np.random.default_rng(0).normal(size=(40 + 2 * size, size))
        signed = features * np.sign(features.sum(1, keepdims=True))
        result = solve(dtype, f, np.zeros(size), signed)
        assert status(result) == Status.NO_MINIMUM and "still growing" in result.message
        assert result.njev < 1000 and np.isfinite(result.x).all()


def test_a_kink_is_named():
    random = np.random.default_rng(0)
    features, labels = random.normal(size=(40, 8)), random.integers(2, size=40)
    smooth = lambda w: S(jax.nn.softplus(features @ w) - labels * (features @ w))
    result = jaxcg.minimize(lambda w: smooth(w) + 3 * S(abs(w)), np.ones(8))
    assert not result.success and result.njev < 3000
    assert "abs, which has a kink" in result.message and "l1=" in result.message
    squared = jaxcg.minimize(lambda w: smooth(w) + S(abs(w) ** 2), np.ones(8), maxiter=1)
    assert squared.message == Status.MAX_ITERATIONS.message


def noisy(x, level):
    jitter = level * jnp.sin(1e17 * S(x))  # its slope is hidden, as an adaptive solver's is
    bias = jax.lax.stop_gradient(level**0.5 * jnp.cos(1e17 * x))
    tilt = S(bias * (x - jax.lax.stop_gradient(x)))
    return 1 + S(np.arange(1, 4) * jnp.cosh(x - 2)) + jax.lax.stop_gradient(jitter) + tilt


def noise_told(result):
    return float(result.message.partition("about ")[2].partition(",")[0])


def test_noise_in_f_ends_in_success_and_its_level_is_given():
    for level in (1e-8, 1e-6):
        result = solve(np.float64, noisy, np.zeros(3), level)
        assert_right(result, 2, atol=10 * level**0.5)
        assert level / 30 < noise_told(result) < 30 * level


def test_a_ridge_beside_the_minimum_is_not_taken_for_noise():
    f = lambda x: noisy(x, 1e-6) + 1000 * jnp.any(abs(x - 2) > 2e-3)
    starts = 2 + np.random.default_rng(0).uniform(-1.5e-3, 1.5e-3, (12, 3))
    results = [jaxcg.minimize(f, x0) for x0 in starts]
    assert max(noise_told(result) for result in results if "noise" in result.message) < 1e-4


def test_a_wrong_gradient_is_not_taken_for_noise():
    f = lambda x: S((x - 1000) ** 2)
    assert not jaxcg.minimize(f, np.zeros(2), jac=lambda x: 2 * (x - 1003)).success
    for jac in (lambda x: 2 * (1000 - x), lambda x: 2 * (x - 1003)):
        assert not jaxcg.minimize(f, np.array([1001.0, 999]), jac=jac).success


def test_under_vmap_each_lane_is_rescaled_for_itself():
    times = np.array([1.5e-6, 1.5, 3e5])
    t = np.linspace(0, 3, 50) * times[:, None]
    truth = np.c_[np.full(3, 2), times, np.ones(3)]
    run = jax.vmap(lambda x0, t, y: jaxcg.minimize(decay, x0, (t, y)))
    inputs = truth * [1.4, 0.8, 1.4], t, 2 * np.exp(-t / times[:, None]) + 1
    batch = run(*(array.astype(np.float32) for array in inputs))
    assert batch.success.all()
    assert_allclose(batch.x, truth, rtol=1e-3)


@pytest.mark.parametrize("limit", [12, 40, 75])
def test_the_check_keeps_within_max_evals(limit):
    t = np.linspace(0, 4e-6, 50)
    result = solve(
        np.float32, decay, [2.8, 1.2e-6, 1.4], t, 2 * np.exp(-t / 1.5e-6) + 1, max_evals=limit
    )
    assert max(result.nfev, result.njev) <= limit
    assert status(result) == Status.MAX_EVALUATIONS or result.fun < 1e-8


def test_grad_norm_is_the_norm_that_the_test_read():
    x0, args = random_bowl(0)
    result = jaxcg.minimize(bowl, x0, args, lower=0, norm=2, maxiter=3)
    free = (result.x > 0) | (result.jac < 0)
    assert not free.all()
    assert result.grad_norm == pytest.approx(np.linalg.norm(result.jac[free]))
