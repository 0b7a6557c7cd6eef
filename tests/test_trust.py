"""A success can be trusted: in valleys, beside saddles and flat directions, and at any size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxcg
from bench.stops import run
from jaxcg import Status
from tests.problems import status
from tests.test_stop import assert_right, solve

S = jnp.sum


def squares(x, matrix, b):
    return S((matrix @ x - b) ** 2) / 2


def least_squares(matrix, b, dtype):
    """For the data as that precision holds them."""
    return np.linalg.lstsq(*(np.asarray(v, dtype).astype(float) for v in (matrix, b)))[0]


def assert_near(result, x, share):
    assert_right(result, x, rtol=0, atol=share * abs(x).max())


@pytest.mark.parametrize(
    ("names", "size", "dtype"),
    [
        (["valley", "one_soft_direction", "underdetermined"], 20, "float32"),
        (["valley", "one_soft_direction", "underdetermined"], 100, "float64"),
        (["one_soft_direction", "underdetermined"], 2000, "float32"),
        (["collinear", "uncentred"], 100, "float32"),
        (["uncentred_pseudo_huber"], 1000, "float64"),
        (["saddle"], 2, "float64"),
        (["saddle"], 1000, "float32"),
        (["saddle_on_bounds"], 100, "float64"),
        (["free_molecule"], 10, "float32"),
        (["separable"], 1000, "float64"),
        (["distant_minimum"], 10, "float64"),
    ],
    ids=str,
)
def test_families(names, size, dtype):
    runs = [run.solve(draw) for name in names for draw in run.draws(name, size, dtype, 6)]
    assert [r for r in runs if r.false] == []
    assert len([r for r in runs if r.resolvable and not r.right]) <= 0.1 * len(runs)
    assert any(r.resolvable for r in runs)


@pytest.mark.parametrize(("mean", "spread", "start"), [(300, 3, 0), (2010, 6, 1)])
def test_an_intercept_beside_an_uncentred_column(mean, spread, start):
    for seed in range(8):
        random = np.random.default_rng(seed)
        matrix, x = random.normal(size=(40, 20)), random.normal(size=20)
        matrix[:, 0], matrix[:, 1] = 1, random.normal(mean, spread, 40)
        x[0] -= start * mean * x[1]
        b = matrix @ x + 0.1 * random.normal(size=40)
        result = solve(np.float32, squares, np.full(20, start), matrix, b)
        assert_near(result, least_squares(matrix, b, np.float32), 3e-3)


@pytest.mark.parametrize("size", [1e-4, 1e-7, 1e-12, 0])
def test_a_far_start_excuses_no_error(size):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(40, 20))
    b = size * matrix @ random.normal(size=20)
    result = solve(np.float32, squares, np.ones(20), matrix, b)
    assert_near(result, least_squares(matrix, b, np.float32), 3e-4)
    assert result.njev < 500


def test_an_exact_fit_with_unknowns_to_spare_is_a_minimum():
    for seed in range(8):
        random = np.random.default_rng(seed)
        matrix = random.normal(size=(40, 20)) * (np.arange(40) < 5)[:, None]
        x0, b = 1e-3 * random.normal(size=20), matrix @ random.normal(size=20)
        result = solve(np.float32, squares, x0, matrix, b)
        assert status(result) == Status.CONVERGED and result.fun < 1e-9
        assert "some variables are undetermined" in result.message


def test_a_plateau_is_a_minimum():
    f = lambda w, signed, power: S(jnp.maximum(0, 1 - signed @ w) ** power)
    for seed in range(12):
        random = np.random.default_rng(seed)
        features = random.normal(size=(40, 5))
        signed = features * np.sign(features @ np.arange(1, 6))[:, None]
        result = solve(np.float32, f, 1e-3 * random.normal(size=5), signed, 2 + seed % 2)
        assert status(result) == Status.CONVERGED and result.fun < 1e-7


@pytest.mark.parametrize("options", [{}, {"rule": "sdycg"}], ids=["auto", "named"])
def test_a_line_of_symmetry_is_left(options):
    f = lambda x, a, b: (
        a * ((x[0] ** 2 - b) ** 2 + 3 * x[1] ** 2) + (1 - a) * (x[0] * x[1] - b) ** 2
    )
    for which, x0 in [(1, [0, 1]), (0, [-0.5, 0.5])]:
        for depth in (1e-4, 1, 5, 1e4):
            result = solve(np.float32, f, depth**0.5 * np.array(x0), which, depth, **options)
            assert result.success and result.fun < 1e-6 * depth**2


def test_a_warm_start_on_a_manifold_leaves_a_state_that_has_become_unstable():
    def film(m, field):
        exchange = S(jnp.diff(m, axis=0) ** 2) + S(jnp.diff(m, axis=1) ** 2)
        return exchange - S(m[..., 2] ** 2) / 2 - field * S(m[..., 2])

    m = np.zeros((10, 10, 3)) + np.array([0, 0, 1])
    for field, side in [(0.5, 1), (-0.95, 1), (-1.05, -1), (0.95, -1), (1.05, 1)]:
        result = solve(np.float32, film, m, field, manifold="sphere")
        assert_right(result, side * abs(m := np.round(result.x)), atol=1e-3)
        assert_allclose(m[..., 2], side)


def test_variances_leave_a_bound_on_which_they_have_no_slope():
    def deviance(sd, between, within):
        ratio = 1 + 6 * sd**2
        return S(12 * jnp.log(ratio) + 72 * jnp.log(within + between / ratio))

    for seed in range(3):
        random = np.random.default_rng(seed)
        between, within = 2 * random.chisquare(11, 30), random.chisquare(60, 30)
        result = solve(np.float64, deviance, np.ones(30), between, within, lower=0)
        assert_right(result, np.sqrt(np.maximum(5 * between / within - 1, 0) / 6), atol=1e-4)
        assert result.njev < 250


def test_a_slope_that_is_only_rounding_holds_no_variable_on_its_bound():
    f = lambda x: -S(jnp.cos(x))
    for top in (-np.pi, np.pi, 3 * np.pi):
        for side in ("lower", "upper"):
            result = solve(np.float64, f, np.full(12, top), **{side: top})
            assert result.success and result.fun == pytest.approx(-12)


def test_a_dispersion_without_end_is_no_minimum():
    def f(p, features, y):
        eta, k = features @ p[:3], jnp.exp(p[3])
        ways = jax.scipy.special.gammaln(y + k) - jax.scipy.special.gammaln(k)
        return -S(ways - k * jnp.log1p(jnp.exp(eta) / k) + y * (eta - jnp.logaddexp(p[3], eta)))

    for seed in range(6):
        random = np.random.default_rng(seed)
        features = np.c_[np.ones(500), random.normal(size=(500, 2))]
        y = random.binomial(25, np.exp(features @ [1.5, 0.3, -0.2]) / 25)
        score = lambda b, x=features, y=y: x.T @ (np.exp(x @ b) - y)
        result = solve(np.float64, f, np.zeros(4), features, y)
        assert status(result) == Status.NO_MINIMUM and result.njev < 300
        assert_allclose(result.x[:3], optimize.fsolve(score, [1.5, 0, 0]), atol=1e-6)


def test_one_group_that_is_separated_is_no_minimum_unless_a_ridge_holds_it():
    f = lambda b, signed, ridge: S(jax.nn.softplus(-signed @ b)) + ridge * S(b * b)
    for seed in range(6):
        random = np.random.default_rng(seed)
        features = np.c_[np.ones(200), np.arange(200) < 20, random.normal(size=(200, 10))]
        signed = features * np.where(features[:, 1], 1, random.choice([-1, 1], 200))[:, None]
        result = solve(np.float64, f, np.zeros(12), signed, 0)
        assert status(result) == Status.NO_MINIMUM and result.njev < 600
        assert solve(np.float64, f, np.zeros(12), signed, 1e-9).success


def test_a_peak_that_shrinks_to_a_spike_ends_promptly():
    f = lambda p, t, y: S((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - y) ** 2)
    t = np.arange(40.0)
    for seed in range(12):
        y = 3 * np.exp(-((t - 20) ** 2) / 8) + 0.05 * np.random.default_rng(seed).normal(size=40)
        result = solve(np.float64, f, np.ones(3), t, y)
        # Along the spike's ridge f changes by a few rounding units, so each of these is true.
        assert status(result) in (Status.CONVERGED, Status.NO_MINIMUM, Status.PRECISION_LIMIT)
        assert result.njev < 600 and result.grad_norm < 1e-4


def test_a_straight_molecule_is_a_minimum_though_arccos_is_rough_there():
    def f(x):
        bonds = jnp.diff(x, axis=0)
        lengths = jnp.linalg.norm(bonds, axis=1)
        cosines = S(bonds[1:] * bonds[:-1], 1) / lengths[1:] / lengths[:-1]
        return 300 * S((lengths - 1.25) ** 2) + 40 * S(jnp.arccos(jnp.clip(cosines, -1, 1)) ** 2)

    for seed in range(8):
        noise = 0.15 * np.random.default_rng(seed).normal(size=(6, 3))
        result = solve(np.float32, f, np.outer(np.arange(6), [1.3, 0, 0]) + noise)
        assert result.success and result.fun < 1e-3


@pytest.mark.filterwarnings("ignore:The checkpoint in")
def test_an_earlier_problem_excuses_no_error(tmp_path):
    def membrane(u, load):
        edged = jnp.pad(u, 1)
        return S(jnp.diff(edged, axis=0) ** 2) + S(jnp.diff(edged, axis=1) ** 2) - S(load * u)

    x0 = np.zeros((24, 24))
    first = solve(np.float32, membrane, x0, 1, checkpoint=tmp_path)
    for load, how in [(1e-4, {"state": first.state}), (1e-6, {"checkpoint": tmp_path})]:
        assert_right(solve(np.float32, membrane, x0, load, **how), load * first.x)


def test_a_check_that_a_limit_cuts_short_is_no_success():
    draw = next(run.draws("valley", 100, "float64", 1))
    whole = jaxcg.minimize(draw.fun, draw.x0, draw.args)
    for spare in (1, 20, 60):
        cut = jaxcg.minimize(draw.fun, whole.x, draw.args, max_evals=spare)
        assert status(cut) == Status.MAX_EVALUATIONS and max(cut.nfev, cut.njev) <= spare


@pytest.mark.parametrize("columns", [20, 300])
def test_a_lasso_on_uncentred_features(columns):
    f = lambda w, x, y: jnp.mean(jnp.logaddexp(0, -y * (x @ w[1:] + w[0])))
    for seed in range(2):
        random = np.random.default_rng(seed)
        features = random.normal(size=(200, columns))
        y = np.sign(features[:, :5] @ [1, -1, 2, 0.5, 1] + random.normal(size=200))
        l1, x0 = np.r_[0, np.full(columns, 0.03)], np.zeros(columns + 1)
        centred, far = (solve(np.float64, f, x0, features + mean, y, l1=l1) for mean in (0, 100))
        assert centred.success and far.success
        assert_allclose(far.x[1:], centred.x[1:], atol=1e-5)
        assert np.array_equal(far.x == 0, centred.x == 0)


def test_the_message_names_variables_that_are_at_a_bound_or_undetermined(large_pass):
    f = lambda p: (p["a"] * p["w"][1] - 2) ** 2 + (p["w"][0] + 1) ** 2 + (p["w"][2] - 3) ** 2
    fit = lambda a: jaxcg.minimize(f, {"a": a, "w": jnp.ones(3)}, lower=0)
    for message in jax.vmap(fit)(jnp.array([1.0, 3])).message:
        assert "x['w'][0] is at a bound." in message
        assert "x['a'] and x['w'][1] are undetermined." in message


def logit(b, features, y):
    return S(jnp.logaddexp(0, features @ b) - y * (features @ b))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_variances_beside_redundant_dummies(dtype):
    random = np.random.default_rng(0)
    group, z = random.integers(0, 4, 1000), random.normal(size=(1000, 2))
    features = np.c_[np.ones(1000), np.eye(4)[group], z]
    y = random.random(1000) < special.expit(0.3 * group + z @ [1, -0.5])
    x = solve(dtype, logit, np.zeros(7), features, y).x
    shares, reduced = special.expit(features @ np.asarray(x)), features[:, 1:]
    exact = np.linalg.inv(reduced.T * shares * (1 - shares) @ reduced)
    with jax.enable_x64(dtype is np.float64):
        inverse = jaxcg.inverse_hessian(logit, x, (features.astype(dtype), y.astype(dtype)))
        assert_allclose(inverse.diagonal(), [*[np.inf] * 5, *np.diag(exact)[4:]], rtol=1e-3)
        contrast = np.array([0, 1, -1, 0, 0, 1, 0], dtype)
        wanted = contrast[1:] @ exact @ contrast[1:]
        assert contrast @ inverse.matvec(contrast) == pytest.approx(wanted, rel=1e-3)
        assert inverse.matvec(np.eye(7, dtype=dtype)[0])[0] == np.inf


def test_variances_beside_a_redundant_product():
    f = lambda p: (p[0] * p[1] - 2) ** 2 + (p[0] * p[1] + p[2]) ** 2 + (p[2] - 1) ** 2
    for x0 in np.random.default_rng(0).uniform(0.5, 2, (6, 3)):
        variances = jaxcg.inverse_hessian(f, jaxcg.minimize(f, x0, gtol=1e-7).x).diagonal()
        assert_allclose(variances, [np.inf, np.inf, 1 / 3], rtol=1e-5)


def test_variances_are_conditional_on_the_bounds():
    matrix, b = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 3]]), np.array([1.0, -4, 1])
    x = jaxcg.minimize(squares, np.ones(3), (matrix, b), lower=[-9, 0, -9]).x
    inverse = jaxcg.inverse_hessian(squares, x, (matrix, b), lower=[-9, 0, -9])
    exact = np.zeros((3, 3))
    exact[::2, ::2] = np.linalg.inv((matrix.T @ matrix)[::2, ::2])
    assert_allclose(inverse.todense(), exact, atol=1e-12)
    assert_allclose(inverse.matvec(np.ones(3)), exact.sum(1), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_derivative_through_a_molecule_that_may_shift_and_turn(dtype):
    def energy(x, rest):
        lengths = jnp.linalg.norm(x - jnp.roll(x, 1, 0), axis=1)
        return S(np.array([3, 5, 2]) * (lengths - rest) ** 2)

    def bond(rest, x0):
        x = jaxcg.minimize(energy, x0, (rest,)).x
        return jnp.linalg.norm(x[0] - x[2])

    starts = np.eye(3) + 0.1 * np.random.default_rng(0).normal(size=(20, 3, 3))
    with jax.enable_x64(dtype is np.float64):
        slopes = jax.jit(jax.vmap(jax.grad(bond), (None, 0)))(jnp.array([1.1, 1, 1.3]), starts)
    assert_allclose(slopes, [[1, 0, 0]] * 20, atol=1e-6 if dtype is np.float64 else 2e-3)


def test_a_capped_solve_has_the_derivative_at_its_returned_point():
    curvatures = np.linspace(1, 10, 100)
    f = lambda x, a: S(curvatures * x * x / 2 - a * x)

    def total(a, maxiter):
        result = jaxcg.minimize(f, jnp.zeros(100), (a,), maxiter=maxiter, rule="dk", gtol=1e-12)
        return S(result.x), result.status

    for maxiter in (2, 15):
        slope, code = jax.jit(jax.grad(total, has_aux=True))(1.0, maxiter)
        assert (code, slope) == (Status.MAX_ITERATIONS, pytest.approx(sum(1 / curvatures)))


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e5, 7e10])
def test_through_scipy_a_parameter_is_fitted_in_its_own_units(unit):
    t = np.linspace(0.1, 3, 25)
    seen = np.exp(-t) + 0.3 + 0.01 * np.cos(40 * t)
    residuals = lambda p, unit: np.exp(-t * unit / p[0]) + p[1] - seen
    f = lambda p: np.sum(residuals(p, unit) ** 2)
    result = optimize.minimize(f, [2.5 * unit, 0], method=jaxcg.scipy_method)
    assert result.success
    assert_allclose(result.x / [unit, 1], optimize.leastsq(residuals, [1, 0], 1)[0], rtol=1e-4)


def test_through_scipy_a_start_that_stands_for_zero_is_no_unit():
    f = lambda x: 5 + np.sum((x - [1, 2]) ** 2)
    result = optimize.minimize(f, [1e-10, -1e-12], method=jaxcg.scipy_method)
    assert result.success
    assert_allclose(result.x, [1, 2], rtol=1e-5)
