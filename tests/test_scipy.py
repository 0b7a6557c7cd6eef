import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, rosen, rosen_der

import jaxcg

# Nearly every problem here has three variables, so that they share compiled steps.
START = np.array([-1.2, 1.0, 0.5])


def solve(fun=rosen, x0=START, **keywords):
    return optimize.minimize(fun, x0, method=jaxcg.scipy_method, **keywords)


def bowl(x, centre=1.0):
    return np.cosh(x - centre).sum()


def bowl_slope(x, centre=1.0):
    return np.sinh(x - centre)


def recording(function):
    def wrapped(x, *args):
        wrapped.points.append(x.copy())
        return function(x, *args)

    wrapped.points = []
    return wrapped


def test_result_has_scipys_fields_and_types():
    fun, jac = recording(rosen), recording(rosen_der)
    ours, theirs = solve(fun, jac=jac), optimize.minimize(rosen, START, jac=rosen_der, method="CG")
    assert type(ours) is OptimizeResult
    assert {k: type(v) for k, v in ours.items()} == {k: type(v) for k, v in theirs.items()}
    assert (ours.status, ours.success, ours.message) == (0, True, theirs.message)
    assert_allclose(ours.x, 1, atol=1e-4)
    assert ours.fun == rosen(ours.x)
    assert_array_equal(ours.jac, rosen_der(ours.x))
    assert abs(ours.jac).max() <= 1e-5
    assert (ours.nfev, ours.njev) == (len(fun.points), len(jac.points))
    assert ours.x.flags.writeable and ours.jac.flags.writeable


def test_takes_the_same_steps_as_minimize_with_the_given_rule_and_constants():
    fun = lambda x: jnp.sum(np.arange(1, 4) * jnp.cosh(x))
    options = {"rule": "SDYCG", "maxiter": 4}
    ours = solve(fun, jac=jax.jit(jax.grad(fun)), options={**options, "c1": 1e-3, "c2": 0.01})
    search = jaxcg.line_search.StrongWolfe(1e-3, 0.01, probe=False)
    direct = jaxcg.minimize(fun, START, line_search=search, **options)
    assert_allclose(ours.x, direct.x, rtol=1e-9)
    assert (ours.nit, ours.nfev) == (4, direct.nfev)


@pytest.mark.parametrize("run", [solve, jaxcg.scipy_method])
def test_numpy_objective_with_its_gradient(run):
    seen = []

    def both(x):
        seen.append(x)
        return float(bowl(x)), bowl_slope(x)

    result = run(both, np.zeros(3, np.float32), jac=True)
    assert_allclose(result.x, 1, atol=1e-5)
    assert result.nfev == len(seen)
    assert all(type(x) is np.ndarray and x.dtype == np.float64 for x in seen)


def test_objective_may_overwrite_x_and_reuse_its_buffer():
    buffer = np.empty(3)

    def fun(x):
        value, x[:] = rosen(x), np.nan
        return value

    def jac(x):
        buffer[:], x[:] = rosen_der(x), np.nan
        return buffer

    assert_array_equal(solve(fun, jac=jac).x, solve(jac=rosen_der).x)
    assert_array_equal(solve(fun).x, solve().x)


def test_objective_may_change_between_solves():
    class Model:
        def loss(self, x):
            return bowl(x, self.t)

    model = Model()
    for model.t in (1.0, -2.0):
        assert_allclose(solve(model.loss).x, model.t, atol=1e-4)


def test_input_as_people_give_it():
    fun, jac = lambda x, c: np.array([[bowl(x, c)]]), lambda x, c: list(bowl_slope(x, c))
    result = solve(fun, [0, 1, 3], args=2, jac=jac, options={"maxiter": 100.5})
    assert_allclose(result.x, 2, atol=1e-5)
    assert isinstance(result.fun, float)


def test_tol_gtol_and_norm():
    problem = {"fun": lambda x: np.sum(x**6), "jac": lambda x: 6 * x**5}
    loose, tight = (solve(**problem, tol=tol) for tol in (1e-3, 1e-10))
    assert abs(tight.x).max() <= 0.007 < abs(loose.x).max() <= 0.176
    assert_array_equal(solve(**problem, tol=1e-3, options={"gtol": 1e-10}).x, tight.x)
    between = {"x0": np.ones(3), "tol": 7}  # the gradient is (6, 6, 6)
    assert solve(**problem, **between).nit == 0
    assert solve(**problem, **between, options={"norm": 2}).nit > 0


def test_computes_in_float64_and_leaves_the_setting_alone():
    with jax.enable_x64(False):
        result = solve(lambda x: np.sum((x - 1 / 3) ** 2), jac=lambda x: 2 * x - 2 / 3, tol=1e-12)
        with pytest.raises(ZeroDivisionError):
            solve(lambda x: 1 / 0)
        assert jnp.zeros(1).dtype == jnp.float32
    assert result.success
    assert_allclose(result.x, 1 / 3, atol=1e-12, rtol=0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    result = solve(lambda x: scale * bowl(x), jac=lambda x: scale * bowl_slope(x), tol=scale * 1e-7)
    assert result.success
    assert_array_equal(result.jac, scale * bowl_slope(result.x))
    assert_allclose(result.x, 1, atol=1e-6)


def test_finite_differences_are_counted():
    fun = recording(bowl)
    result = solve(fun)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)
    assert result.nfev == len(fun.points) == 4 * result.njev


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({}, 2.0**-26 * np.array([-1.2, 1, 1])),
        ({"eps": 2.0**-26}, [2.0**-26] * 3),
        ({"eps": [1e-3, 1e-4, 1e-5]}, [1e-3, 1e-4, 1e-5]),
        ({"finite_diff_rel_step": 1e-3}, 1e-3 * START),
        ({"eps": 1e-30}, 2.0**-26 * np.array([-1.2, 1, 1])),  # too small to move x
    ],
)
def test_finite_difference_steps(options, steps):
    fun = recording(bowl)
    result = solve(fun, options={"maxiter": 0, **options})
    assert_allclose(fun.points[1:] - START, np.diag(steps), rtol=1e-6)
    assert_allclose(result.jac, bowl_slope(START), atol=1e-2)


def test_workers():
    batches = []
    with ThreadPoolExecutor(2) as pool:

        def threads(function, items):
            batches.append(items)
            return pool.map(function, items)

        threaded = solve(options={"workers": threads})
    assert len(batches) == threaded.njev
    assert_array_equal(threaded.x, solve().x)
    shared = solve(np.linalg.norm, options={"workers": 2, "maxiter": 0})
    assert_allclose(shared.jac, START / np.linalg.norm(START), rtol=1e-6)


@pytest.mark.parametrize("analytic", [True, False])
@pytest.mark.parametrize(
    "bounds", [Bounds(0, 1), [(0, 1)] * 3, [(0, None), (None, None), (None, 1)], np.eye(2)[[1] * 3]]
)
def test_bounds(bounds, analytic):
    centre = np.array([-1, 0.5, 3])
    fun = recording(lambda x: np.sum((x - centre) ** 2))
    jac = (lambda x: 2 * (x - centre)) if analytic else None
    result = solve(fun, [0.2, 0.2, 7], jac=jac, bounds=bounds)
    assert result.success
    assert_allclose([*result.x, result.fun], [0, 0.5, 1, 5], atol=1e-5)
    assert all(x[0] >= 0 and x[2] <= 1 for x in fun.points)


def test_differences_fit_in_narrow_bounds():
    fun, box = recording(bowl), Bounds([2, 0, -5], [2, 1e-9, 5])
    result = solve(fun, bounds=box)
    assert result.success
    assert_allclose(result.x, [2, 1e-9, 1], rtol=1e-4)
    assert np.all((box.lb <= fun.points) & (fun.points <= box.ub))
    assert np.isnan(result.jac).tolist() == [True, False, False]


def test_callbacks_see_each_step_once():
    plain, rich = [], []

    def spoil(xk):
        plain.append(xk.copy())
        xk[:] = np.nan
        return True  # SciPy ignores it

    result = solve(jac=rosen_der, callback=spoil, options={"return_all": True})
    solve(jac=rosen_der, callback=lambda *, intermediate_result: rich.append(intermediate_result))
    assert result.success and len(plain) == result.nit
    assert_array_equal(result.allvecs, [START, *plain])
    assert_array_equal([step.x for step in rich], plain)
    assert_array_equal(plain[-1], result.x)
    assert all(step.fun == rosen(step.x) for step in rich)


def test_stop_iteration_and_maxiter_stop_at_the_same_point():
    remaining = iter(range(2))
    stopped = solve(jac=rosen_der, callback=lambda x: next(remaining))
    limited = solve(jac=rosen_der, options={"maxiter": 3})
    assert (stopped.status, stopped.success, stopped.nit) == (99, False, 3)
    assert (limited.status, limited.success, limited.nit) == (1, False, 3)
    assert_array_equal(stopped.x, limited.x)


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_max_evals_counts_every_call(jac):
    fun = recording(rosen)
    result = solve(fun, jac=jac, options={"max_evals": 14})
    assert result.status == 1 and "evaluations" in result.message
    assert 10 < len(fun.points) <= 14
    assert result.fun == rosen(result.x)


@pytest.mark.parametrize(
    ("fun", "jac", "status"),
    [
        (rosen, lambda x: -rosen_der(x), 2),
        (np.sum, np.ones_like, 2),
        (lambda x: np.nan, np.zeros_like, 3),
        (rosen, lambda x: x * np.nan, 3),
    ],
)
def test_failures(fun, jac, status):
    result = solve(fun, jac=jac)
    assert (result.status, result.success) == (status, False)
    assert np.isfinite(result.x).all()
    assert not result.fun > fun(START)


def test_gradient_is_not_asked_for_outside_the_domain():
    fun = recording(lambda x: np.sum(x - 0.01 * np.log(x)) if x.min() > 0 else np.inf)
    jac = recording(lambda x: 1 - 0.01 / x)
    assert_allclose(solve(fun, [0.5, 0.9, 0.7], jac=jac).x, 0.01, rtol=1e-4)
    assert np.min(fun.points) <= 0 < np.min(jac.points)


def test_disp(capsys):
    solve(jac=rosen_der)
    assert capsys.readouterr().out == ""
    result = solve(jac=rosen_der, options={"disp": True})
    assert f"Iterations: {result.nit}\n" in capsys.readouterr().out
    with pytest.warns(OptimizeWarning, match="Maximum number"):
        solve(options={"disp": True, "maxiter": 1})


def test_basinhopping_compiles_nothing_after_the_first_solve(caplog):
    def rugged(x):
        return np.sum(x**2 / 4 - np.cos(3 * x)), x / 2 + 3 * np.sin(3 * x)

    local = solve(rugged, [2.0, -2.0, 4.0], jac=True, tol=1e-3)
    keywords = {"method": jaxcg.scipy_method, "jac": True}
    with jax.log_compiles():
        found = optimize.basinhopping(
            rugged, local.x, 60, stepsize=2, minimizer_kwargs=keywords, seed=0
        )
    assert "Compiling" not in caplog.text
    assert local.fun > -2
    assert_allclose(found.fun, -3, atol=1e-8)


@pytest.mark.parametrize(
    ("keywords", "category", "text"),
    [
        ({"options": {"gtoll": 1}}, OptimizeWarning, "gtoll"),
        ({"hess": optimize.rosen_hess}, RuntimeWarning, r"\(hess\)"),
        ({"hessp": optimize.rosen_hess_prod}, RuntimeWarning, "hessp"),
    ],
)
def test_warns_of_what_it_ignores(keywords, category, text):
    with pytest.warns(category, match=text) as caught:
        solve(bowl, **keywords)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"constraints": {"type": "eq", "fun": np.sum}}, "constraints"),
        ({"constraints": optimize.LinearConstraint(np.ones(3), 0, 1)}, "constraints"),
        ({"bounds": [(0, 1)] * 2}, "3 variables"),
        ({"bounds": (0, 1)}, "pairs"),
        ({"bounds": [(1, 0)] * 3}, "lower <= upper"),
        ({"x0": START * 1j}, "real x0"),
        ({"x0": []}, "empty"),
        ({"fun": lambda x: x}, "scalar"),
        ({"fun": lambda x: (0.0, x)}, "jac=True"),
        ({"fun": lambda x: None}, "real number"),
        ({"fun": lambda x: 1j}, "real number"),
        ({"jac": lambda x: x[:2]}, "shape"),
        ({"callback": 3}, "callback"),
        ({"options": {"norm": 0}}, "norm"),
        ({"options": {"rule": "sdyc"}}, "sdycg"),
        ({"options": {"c1": 0.5}}, "c1 < c2"),
        ({"options": {"c2": 0.5, "line_search": "armijo"}}, "not both"),
        ({"options": {"eps": [1e-6] * 2}}, "eps"),
        ({"options": {"max_evals": 3}}, "needs 4"),
        ({"options": {"workers": -2}}, "workers"),
    ],
)
def test_refuses_what_it_cannot_honour(keywords, text):
    with pytest.raises((TypeError, ValueError), match=text):
        solve(**keywords)


def test_importing_jaxcg_loads_neither_scipy_optimize_nor_matplotlib():
    code = "import sys, jaxcg; sys.exit(bool({'scipy.optimize', 'matplotlib'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_objective_and_the_callback_run_under_the_callers_settings():
    seen = []

    def fun(x):
        target = jax.random.normal(jax.random.key(0), (3,))
        smooth = jax.lax.conv(jnp.asarray(x)[None, None], np.ones((1, 1, 1), "f"), (1,), "SAME")
        return jnp.sum(jnp.cosh(smooth - target) - 1)

    with jax.enable_x64(False):
        note = lambda x: seen.append(jax.config.jax_enable_x64)
        result = solve(jax.jit(fun), jac=jax.jit(jax.grad(fun)), callback=note)
        assert_allclose(result.x, jax.random.normal(jax.random.key(0), (3,)), atol=1e-4)
        assert_allclose(solve(jax.jit(fun), tol=1e-3).x, result.x, atol=1e-2)
    assert result.success and seen and not any(seen)


def test_the_solver_stays_on_the_host_and_the_objective_on_the_callers_device():
    other, seen = jax.devices()[-1], set()

    def fun(x):
        seen.update(jnp.zeros(1).devices())
        return bowl(x)

    with jax.default_device(other):
        assert solve(fun, jac=bowl_slope).success
    assert seen == {other}


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_maxfun_limits_the_calls_as_in_lbfgsb(jac):
    fun = recording(rosen)
    result = solve(fun, jac=jac, options={"maxfun": 9, "iprint": -1})
    theirs = optimize.minimize(rosen, START, jac=jac, method="L-BFGS-B", options={"maxfun": 9})
    assert result.status == theirs.status == 1
    assert result.nfev == len(fun.points) <= 9


def test_ftol_is_relative_to_f_or_one_as_in_lbfgsb():
    result = solve(jac=rosen_der, options={"ftol": 1e-4, "gtol": 0, "return_all": True})
    values = np.array([rosen(x) for x in result.allvecs])
    small = -np.diff(values) <= 1e-4 * np.maximum(values[:-1], 1)
    assert result.success and "REDUCTION OF F" in result.message
    assert small[-1] and not small[:-1].any()


def test_maxcor_is_the_memory_and_maxls_limits_a_line():
    by_name = solve(jac=rosen_der, options={"memory": 2})
    assert_array_equal(solve(jac=rosen_der, options={"maxcor": 2}).x, by_name.x)
    uphill = {"jac": lambda x: -rosen_der(x)}
    short, usual = solve(**uphill, options={"maxls": 3}), solve(**uphill)
    assert short.status == 2 and short.nfev <= 10 < usual.nfev


@pytest.mark.parametrize("norm", [-np.inf, -1, 0.5])
def test_scipys_other_norms(norm):
    result = solve(jac=rosen_der, options={"norm": norm, "gtol": 1e-2, "return_all": True})
    norms = [np.linalg.norm(rosen_der(x), norm) for x in result.allvecs]
    assert result.success and norms[-1] <= 1e-2 < min(norms[:-1])
