import gc
import inspect
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import image, pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg._api.compare import _compilations, _covered

SIZE = 307  # no other array has this length
X0, WEIGHTS = np.zeros(SIZE), np.logspace(0, 2, SIZE)


def bowl(x, weights):
    return jnp.sum(weights * (x - 1) ** 2)


def steepest(it):
    return jaxcg.rules.Direction()


def compare(rules, weights=WEIGHTS, **keywords):
    return jaxcg.compare(bowl, X0, weights, rules=rules, **{"plot": False, **keywords})


def never(x):
    pytest.fail("It began to solve before checking its arguments.")


def test_outcomes_are_those_of_minimize_best_first(capsys):
    outcomes = compare([steepest, "HZ"], gtol=1e-4)
    assert list(outcomes) == ["HZ", "steepest"]
    best, direct = (
        outcomes["HZ"],
        jaxcg.minimize(bowl, X0, WEIGHTS, rule="hz", gtol=1e-4, history=True),
    )
    assert_array_equal(best.x, direct.x)
    for name in ("fun", "nit", "nfev", "njev", "status", "success", "message"):
        assert getattr(best, name) == getattr(direct, name)
    assert_allclose(best.grad_norm, abs(direct.jac).max())
    assert_array_equal(best.history.fun, direct.history.fun[: best.nit + 1])

    header, first, second = map(str.split, capsys.readouterr().out.splitlines())
    row = dict(zip(header, first, strict=True))
    assert (row["rule"], row["status"], second[0]) == ("HZ", "converged", "steepest")
    assert [int(row[name]) for name in ("steps", "nfev", "njev")] == [
        best.nit,
        best.nfev,
        best.njev,
    ]
    assert_allclose(float(row["f"]), best.fun, rtol=1e-6)


def test_failures_come_last_and_by_value():
    outcomes = compare({"slow": steepest, "quick": "hz"}, max_evals=40)
    assert list(outcomes) == ["quick", "slow"]
    assert outcomes["quick"].status is jaxcg.Status.MAX_EVALUATIONS
    assert outcomes["quick"].fun < outcomes["slow"].fun
    outcomes = compare([steepest, "hz"], max_evals=2 * compare("hz")["hz"].nfev)
    assert [outcome.success for outcome in outcomes.values()] == [True, False]


def test_labels():
    assert list(compare(steepest)) == ["steepest"]
    assert list(compare(iter(["hz", "hz"]))) == ["hz", "hz (2)"]


def test_default_rules_exist():
    rules = inspect.signature(jaxcg.compare).parameters["rules"].default
    assert {"auto"} < set(rules) <= set(jaxcg.available_rules())


def test_draws_by_default_without_showing(monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    outcomes = jaxcg.compare(bowl, X0, WEIGHTS, rules=["hz", steepest])
    figure = pyplot.gcf()
    pyplot.close(figure)
    for line, (label, outcome) in zip(figure.axes[1].lines, outcomes.items(), strict=True):
        assert line.get_label() == label
        assert_array_equal(line.get_xydata().T, [outcome.history.njev, outcome.history.grad_norm])


def test_each_solve_runs_once():
    calls, steps = [], []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return bowl(x, WEIGHTS)

    found = jaxcg.compare(counted, X0, rules="hz", plot=False, maxiter=9, callback=steps.append)
    jax.effects_barrier()
    assert len(steps) == 9
    assert len(calls) == found["hz"].nfev + 1  # and one to compile


def test_compilation_is_noticed_and_counted_once():
    double = jax.jit(lambda x: 2 * x)
    with _compilations() as cold:
        double(1.0)
    with _compilations() as warm:
        double(1.0)
    assert cold and not warm
    assert _covered([(1, 2), (0, 3), (2, 4), (6, 7)]) == 5


def test_keeps_one_vector_for_each_rule():
    def vectors():
        gc.collect()
        return sum(SIZE in array.shape for array in jax.live_arrays())

    before = vectors()
    outcomes = compare(["hz", steepest])
    assert vectors() - before == len(outcomes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factor", [1, 0, np.nan])
def test_saves_a_plot_and_leaves_no_figure_open(tmp_path, factor):
    before = pyplot.get_fignums()
    compare("hz", factor * WEIGHTS, plot=tmp_path / "rules.png")
    assert image.imread(tmp_path / "rules.png").std() > 0
    assert pyplot.get_fignums() == before


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert compare("hz", plot=None)["hz"].success
    with pytest.raises(ImportError, match=r"jaxcg\[plot\]"):
        jaxcg.compare(never, X0, plot=True)


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"rules": ["hz", "sdyc"]}, "sdycg"),
        ({"rules": {"mine": 3}}, "a name"),
        ({"rules": []}, "empty"),
        ({"rule": "hz"}, "rules="),
        ({"checkpoint": "runs"}, "one rule"),
        ({"gtoll": 1}, "gtoll"),
        ({"plot": 3}, "plot"),
        ({"plot": "rules.txt"}, "png"),
        ({"plot": "no-such-directory/rules.png"}, "no directory"),
    ],
)
def test_checks_everything_before_solving(keywords, text):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=text):
        jaxcg.compare(never, X0, **keywords)


def test_refuses_tracing():
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda x: jaxcg.compare(never, x))(X0)
