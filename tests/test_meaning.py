"""Data keeps its meaning: the answer is SciPy's or JAX's, or an error names the cause."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcg

S = jnp.sum
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RANDOM.normal(10, 1, 30), "b": RANDOM.normal(0, 5, 30)})
Y = 2 * TABLE.a - TABLE.b + RANDOM.normal(size=30)


def solve(fun, *args, x0=(0.0, 0.0), **options):
    return jaxcg.minimize(fun, x0, args, **({"rule": "hz", "gtol": 1e-7} | options))


PANDAS = {
    "standardised": lambda w, X, y: (X - X.mean()) / X.std() @ w - y / y.std(),
    "by its range": lambda w, X, y: ((X - X.min()) / (X.max() - X.min())).dot(w) - y,
    "by its sums": lambda w, X, y: (w * (X / X.abs().sum())).sum(axis=1) - y / 100,
    "columns": lambda w, X, y: w[0] * X.a.rank() + X["b"].shift().fillna(0) * w[1] - y,
    "rows": lambda w, X, y: X[X.a > 10] @ w - y.loc[X.a > 10] + np.log(X.a).var(),
    "sorted": lambda w, X, y: X @ w - (y.sort_values() + X.a).iloc[:30],
}


@pytest.mark.parametrize("name", PANDAS)
@pytest.mark.parametrize(
    "total", [lambda r: (r**2).sum(), lambda r: S(jnp.square(r))], ids=["pandas", "jax"]
)
def test_a_tables_own_methods_give_scipys_answer(name, total):
    residual = PANDAS[name]
    wanted = optimize.least_squares(residual, [0.0, 0], args=(TABLE, Y)).x
    found = solve(lambda w, X, y: total(residual(w, X, y)), TABLE, Y)
    assert_allclose(found.x, wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("fun", "y"),
    [
        (lambda w, X, y: (X @ w - y).var() + w @ w, Y),
        (lambda w, X, y: ((X @ w - y) ** 2).sum(), Y.where(Y.index != 3)),
    ],
    ids=["var", "missing"],
)
def test_a_method_that_means_something_else_for_an_array_is_refused(fun, y):
    with pytest.raises(ValueError, match=r"with the tables in args.*to_numpy"):
        solve(fun, TABLE, y)


def test_a_table_may_be_a_pytree_or_be_indexed_by_another_argument():
    rows = lambda w, X: S(jax.vmap(lambda row: (w[0] - row["a"]) ** 2 + w[1] ** 2)(X))
    assert_allclose(solve(rows, TABLE).x[0], TABLE.a.mean())
    chosen = lambda w, y, which: S((w - y[which]) ** 2)
    assert_allclose(solve(chosen, Y, jnp.array([4, 7])).x, Y[[4, 7]])


AB, BA = pd.Series({"a": 0.0, "b": 1.0}), pd.Series({"b": 1.0, "a": 0.0})


@pytest.mark.parametrize(
    ("args", "options", "names"),
    [
        ((TABLE, Y.sort_values()), {}, "args[0] and args[1]"),
        ((TABLE[1:], Y[:-1]), {}, "args[0] and args[1]"),
        ((TABLE, Y), {"x0": BA}, "x0 and args[0]"),
        ((TABLE, Y), {"x0": AB, "lower": BA}, "x0 and lower"),
        ((TABLE, Y), {"upper": AB, "l1": BA}, "upper and l1"),
    ],
)
def test_labels_in_different_orders_are_refused(args, options, names):
    with pytest.raises(ValueError, match=re.escape(f"{names} share labels")):
        solve(lambda w, X, y: S((X @ w - y) ** 2), *args, **options)


def test_labels_in_one_order_are_taken():
    result = solve(lambda w, X, y: S((X @ w - y) ** 2), TABLE, Y, x0=AB, lower=AB - 5)
    assert_allclose(result.x, np.linalg.lstsq(TABLE, Y)[0], rtol=1e-6)


def test_a_masked_entry_is_no_bound_and_no_start():
    fun, masked = lambda x: S((x - 2) ** 2), np.ma.masked_values([1.0, -999], -999)
    assert_allclose(solve(fun, upper=masked).x, [1, 2])
    assert_allclose(solve(fun, upper=list(masked)).x, [1, 2])
    assert_allclose(solve(fun, l1=masked).x, [1.5, 2])
    with pytest.raises(ValueError, match="x0 has masked entries"):
        solve(fun, x0=masked)


@pytest.mark.parametrize(
    "bounds",
    [
        np.array([(np.nan, 1), (0, np.nan)]),
        optimize.Bounds([np.nan, 0], [1, np.nan]),
        np.ma.masked_values([(-999, 1), (0, -999)], -999),
    ],
    ids=["pairs", "Bounds", "masked"],
)
def test_no_bound_through_scipy(bounds):
    fun = lambda x: np.sum((x - 2) ** 2)
    result = optimize.minimize(fun, [0.0, 0], bounds=bounds, method=jaxcg.scipy_method)
    assert_allclose(result.x, [1, 2], atol=1e-5)


@pytest.mark.parametrize("side", [1, -1])
def test_a_subnormal_bound_holds(side):
    def fun(x):
        return side * x[0] * (math.log(side * x[0]) + 3), [side * (math.log(side * x[0]) + 4)]

    bounds = [(side * np.nextafter(0, 1), None)[::side]]
    result = optimize.minimize(fun, [side], jac=True, bounds=bounds, method=jaxcg.scipy_method)
    assert_allclose(result.x, side * math.exp(-4), rtol=1e-3)


TIMES = 1_700_000_000_000 + 86_400_000 * np.arange(100)


def trend(p, t):
    share = (t - t[0]) / 86_400_000 / 100
    return S((p[0] + p[1] * share - 2 - 3 * np.arange(100) / 100) ** 2)


@pytest.mark.parametrize("times", [TIMES, TIMES * 1.0], ids=["int64", "float64"])
def test_compat_hands_args_on_untouched(times):
    with jax.enable_x64(False):
        result = jaxcg.compat.minimize(trend, np.zeros(2), (times,), method="hz", tol=1e-4)
    assert_allclose(result.x, [2, 3], rtol=1e-4)


def test_integers_are_never_wrapped_around():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="args holds 64-bit integers"):
            solve(trend, TIMES)
        with pytest.raises(ValueError, match="carry holds 64-bit integers"):
            solve(lambda p, t: (trend(p, t), t), carry=TIMES)
        assert_allclose(solve(trend, pd.Series(TIMES), gtol=1e-4).x, [2, 3], rtol=1e-4)
        assert solve(lambda p, _: S((p - 1) ** 2), TIMES, gtol=1e-4).success


@pytest.mark.parametrize(
    ("options", "status"),
    [({"maxiter": 2}, 1), ({"maxfun": 5, "maxgrad": 50}, 2), ({"maxfun": 50, "maxgrad": 5}, 3)],
)
def test_compats_limits_have_jaxs_statuses(options, status):
    valley = lambda x: S(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    assert jaxcg.compat.minimize(valley, -np.ones(4), method="hz", options=options).status == status


@jax.custom_vjp
def times(matrix, x):
    return matrix @ x


times.defvjp(lambda m, x: (m @ x, m), lambda m, g: (jnp.zeros_like(m), g @ m))


def through_minimize(fun, x):
    return jaxcg.minimize(fun, x, rule="hz", gtol=1e-4).x


def through_optax(fun, x):
    opt = jaxcg.optimizer("hz")
    return opt.update(x, opt.init(x), x, value=S(x), grad=x, value_fn=fun)[0]


@pytest.mark.parametrize("call", [through_minimize, through_optax])
@pytest.mark.parametrize(("chosen", "wanted"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_matrix_products_are_at_full_precision_unless_the_user_chooses(call, chosen, wanted):
    matrix, x = np.eye(5, dtype="f4"), np.zeros(5, "f4")
    fun = lambda x: S((matrix @ x - 1) ** 2) + S(times(matrix, x) ** 2)
    with jax.default_matmul_precision(chosen):
        text = jax.jit(functools.partial(call, fun)).lower(x).as_text()
        assert jax.config.jax_default_matmul_precision == chosen
    products = re.findall(r"dot_general.*", text)
    assert products and all(f"[{wanted}, {wanted}]" in line for line in products)


def test_a_callback_runs_under_the_users_own_precision():
    seen = []
    callback = lambda _: seen.append(jax.config.jax_default_matmul_precision)
    solve(lambda x: S((x - 2) ** 2), callback=callback)
    assert set(seen) == {None}
