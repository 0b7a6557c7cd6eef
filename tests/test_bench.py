"""The benchmark's own logic. Nothing here needs the bench extra."""

import collections
import json
import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench import peers
from bench.cutest import problems as cutest
from bench.domains import __main__ as domains
from bench.gpu import __main__ as gpu
from bench.gpu import hlo
from bench.hard import report as hard_report
from bench.pinned import __main__ as pinned
from bench.sparse import newton
from bench.sparse import problems as sparse_problems
from bench.sparse import report as sparse_report
from bench.speed import cli, problems, race, ratios, report, summary, timing
from bench.store import RESULTS, Store
from bench.tables import geometric_mean, lower_bound, table
from examples import ginzburg_landau

SQUARES = peers.Objective(lambda x: jnp.sum(x**2) / 2)


def entry(seconds, end="solved"):
    counts = {"values": 30, "gradients": 12, "iterations": 10}
    return {"end": end, "seconds": seconds, "compile_seconds": 1.0, **counts}


def large(problem, **solvers):
    case = {"section": "large", "problem": problem, "dtype": "float64", "n": 8, "gtol": 1e-6}
    return case | {"solvers": solvers}


def test_store_keeps_the_newest_record_and_survives_a_torn_line(tmp_path):
    path = tmp_path / "results.jsonl"
    store = Store(path, key=("name",))
    store.append({"name": "a", "cost": 1})
    store.append({"name": "b", "cost": jnp.int32(2)})
    path.write_bytes(path.read_bytes() + b'{"name": "c", "co')
    store.append({"name": "a", "cost": 3})
    assert {key: r["cost"] for key, r in store.records().items()} == {("a",): 3, ("b",): 2}
    assert "jax" in store.header()["versions"]
    commit, in_git = store.header()["commit"], (RESULTS.parents[1] / ".git").exists()
    assert re.fullmatch(r"[0-9a-f]{7,}\+?", commit) if in_git else commit is None
    store.discard(lambda record: record["name"] == "b")
    assert list(store.records()) == [("a",)]


@pytest.mark.parametrize(("line", "cause"), [({"format": 99}, "format 99"), ({}, "no format")])
def test_store_leaves_a_foreign_file_alone(tmp_path, line, cause):
    path = tmp_path / "results.jsonl"
    path.write_text(json.dumps(line))
    with pytest.raises(ValueError, match=cause):
        Store(path, key=("name",)).append({"name": "a"})
    assert path.read_text() == json.dumps(line)


@pytest.mark.parametrize(
    ("x", "gradients", "bounds", "solved"),
    [
        ([1e-7, -1e-6], 10, None, True),
        ([0, 2e-6], 10, None, False),
        ([0, np.nan], 10, None, False),
        ([0, 0], 11, None, False),  # over budget
        ([1, 1], 10, (1, 2), True),  # the gradient points out of the box
        ([1, 1.5], 10, (1, 2), False),
        ([1, 1 - 1e-9], 10, (1, 2), False),  # infeasible, however slightly
    ],
)
def test_judge_ignores_what_the_solver_claims(x, gradients, bounds, solved):
    task = peers.Task(np.ones(2), gtol=1e-6, max_gradients=10, bounds=bounds)
    outcome = peers.Outcome(np.array(x), gradients, gradients, 1, claimed=not solved)
    assert peers.judge(SQUARES, task, outcome).solved == solved


def test_interleaved_takes_turns_and_ignores_an_outlier(monkeypatch):
    clock, order = [0.0], []
    durations = {"a": iter([1, 50, 1]), "b": iter([2, 2, 2])}

    def call(name):
        order.append(name)
        clock[0] += next(durations[name])

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    assert timing.interleaved({"a": lambda: call("a"), "b": lambda: call("b")}, 0) == dict(a=1, b=2)
    assert "".join(order) == "abbaab"


def test_race_tells_solving_from_failing_and_from_being_cut_off(monkeypatch):
    clock = [0.0]
    needs = {"auto": 100, "optax_lbfgs": 200, "optimistix_cg": 3000, "jaxopt_cg": 7}

    def build(name, objective):
        def solve(task):
            spent = min(needs[name], task.max_gradients)
            clock[0] += spent / 100
            arrived = spent == needs[name] and name != "jaxopt_cg"
            return peers.Outcome(task.x0 * (not arrived), spent, spent, spent, arrived)

        return solve

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(race.solvers, "build", build)
    entries = race.race(SQUARES, peers.Task(np.ones(2)), list(needs), allowance=0)
    assert [entries[name]["end"] for name in needs] == ["solved", "solved", "cut off", "failed"]
    assert 2.5 <= entries["optimistix_cg"]["seconds"] < 4
    assert ratios.speed_up(entries) == ("optax_lbfgs", pytest.approx(2), False)


def test_speed_up_is_over_the_fastest_peer_that_did_not_fail():
    entries = {"auto": entry(2.0), "sdycg": entry(0.5), "scipy_cg": entry(0.1, "failed")}
    assert ratios.speed_up(entries) is None
    entries["optax_lbfgs"] = entry(16.0, "cut off")
    assert ratios.speed_up(entries) == ("optax_lbfgs", 8, True)
    entries["cg_descent"] = entry(1.0)
    assert ratios.speed_up(entries) == ("cg_descent", 0.5, False)
    assert ratios.speed_up(entries | {"auto": entry(0.1, "failed")}) is None


def test_overhead_subtracts_the_evaluations_made():
    units = {"axpy": 0.5, "value": 1.0, "value_and_gradient": 2.0}
    assert ratios.axpys_outside_objective(entry(12 * 2 + 18 * 1 + 10 * 4 * 0.5), units) == 4


def test_a_batch_is_compared_with_a_peer_that_solves_as_many():
    def batch(**solvers):
        return {name: {"solved": n, "seconds": t} for name, (n, t) in solvers.items()}

    rivals = {"optax_lbfgs": (100, 9), "jaxopt_cg": (95, 5), "optimistix_cg": (40, 1)}
    assert ratios.batch_rival(batch(auto=(90, 1), **rivals)) == "jaxopt_cg"
    assert ratios.batch_rival(batch(auto=(101, 1), **rivals)) == "optax_lbfgs"


def test_report_gives_the_mean_and_shows_what_it_leaves_out(tmp_path, capsys):
    store = Store(tmp_path / "speed.jsonl", key=("section", "problem", "dtype", "n"))
    store.append(large("a", auto=entry(1.0), scipy_cg=entry(2.0)))
    store.append(large("b", auto=entry(1.0), scipy_cg=entry(8.0, "cut off")))
    store.append(large("c", auto=entry(1.0, "failed"), scipy_cg=entry(1.0)))
    cli.main(["--report", "--results", str(tmp_path)])
    text = capsys.readouterr().out
    assert "geometric mean of 4.00 and a least value of 2.00, over the 2 of 3" in text
    assert "| 1.00 | > 8.00 | scipy_cg | > 8.0 |" in text
    assert "| failed | 1.00 | - | - |" in text
    assert report.render([]) == "No results are saved."


def test_the_hard_report_bounds_a_peer_that_was_cut_off_and_leaves_out_one_that_gave_up():
    def race(problem, seconds, solved, cut_off):
        ours = {"solved": True, "gradients": 100, "seconds": 2.0, "first_seconds": 5.0}
        theirs = {"solved": solved, "gradients": 900, "seconds": seconds, "cut_off": cut_off}
        return {
            "section": "race",
            "problem": problem,
            "solvers": {"auto": ours, "scipy_cg": theirs},
        }

    records = [race("surface", 50.0, False, True), race("track", 1.0, False, False)]
    text = hard_report.render([*records, race("hyperelastic", 8.0, True, False)])
    assert "| > 900 | > 50.0 | > 25.0 |" in text and "| 900 | 8.00 | 4.00 |" in text
    assert "over 2 of 3 problems is at least 10.0, and over those held out 4.0." in text


def test_the_sparse_report_rounds_a_bound_down_and_leaves_out_our_failure():
    def race(problem, seconds, solved, ours_solved=True):
        ours = {"solved": ours_solved, "gradients": 100, "seconds": 2.0, "first_seconds": 5.0}
        other = {"solved": solved, "seconds": seconds, "name": "scipy_lbfgsb"}
        solvers = {"auto": ours, "peer": other, "without": other, "newton": ours | {"seconds": 1.0}}
        return {"section": "race", "problem": problem, "n": 9, "unknowns": 9, "solvers": solvers}

    records = [
        race("film", 49.99, False),
        race("bundle", 8.0, True),
        race("beam", 1.0, True, False),
    ]
    text = sparse_report.render(records)
    assert "| > 24.9 | > 24.9 | 0.500 |" in text and "| 4.00 | 4.00 | 0.500 |" in text
    assert "2 of 3 that it solves, jaxcg is at least 9.9 times" in text and "2.00 times as" in text


def test_the_sparse_benchmarks_newton_converges_quadratically():
    objective, task = sparse_problems.load("film", 400)
    _, outcome = newton.timed(objective, task)
    assert peers.judge(objective, task, outcome).solved and outcome.iterations < 10


def test_the_speed_headline_leaves_out_the_ill_conditioned_problem_and_needs_all_the_others():
    def record(problem, seconds, **more):
        entries = {"auto": 1.0, "cg_descent": seconds}
        solvers = {name: {"end": "solved", "seconds": time} for name, time in entries.items()}
        return {"problem": problem, "dtype": "float64", "solvers": solvers, **more}

    stop = {"share": 2.0, "success": True}
    records = [
        record("deblur", 2.0, evaluations_share=0.5, default_stop=stop),
        record("logistic", 8.0, evaluations_share=0.5, default_stop=stop | {"success": False}),
        record("ill_conditioned", 100.0),
    ]
    assert summary.mean_speed_ups(records, "float64") == [pytest.approx(4), pytest.approx(8), None]


def test_tables():
    assert [lower_bound(value) for value in (16.79, 1234.0, None)] == ["16.7", "1,234.0", "-"]
    assert table(["a", "b"], [[1234, None], [0.5, "x"]]).endswith("| 1,234 | - |\n| 0.500 | x |")
    assert geometric_mean([]) is None


@pytest.mark.parametrize("argv", [["larg"], ["--solvers", "lbfgs"], ["--only", "rosenbrok"]])
def test_a_mistyped_name_is_refused(argv, capsys):
    with pytest.raises(SystemExit):
        cli.parse(argv)
    assert argv[-1] in capsys.readouterr().err


def test_quick_runs_do_not_replace_saved_results():
    assert cli.parse(["--quick"]).results != cli.parse([]).results


def test_the_real_form_is_the_examples_complex_energy():
    problem = problems.ginzburg_landau(2 * 6**2)
    x = np.random.default_rng(0).normal(size=(2, 6, 6))
    (parts,) = problem.args
    expected = ginzburg_landau.energy(x[0] + 1j * x[1], parts[0] + 1j * parts[1], 1.0)
    assert problem.fun(x.ravel(), parts) == pytest.approx(expected)


def test_the_lasso_benchmark_runs_and_reports(tmp_path, capsys):
    domains.main(["lasso", "--quick", "--results", str(tmp_path)])
    rows = [row.split(" | ") for row in capsys.readouterr().out.splitlines()[2:]]
    assert [(row[0], row[4]) for row in rows] == [(f"| diabetes, {s}", "yes") for s in (0.1, 0.01)]


@pytest.mark.slow
def test_the_gpu_run_works_on_any_device_at_small_sizes(tmp_path, capsys):
    gpu.main(["--quick", "--results", str(tmp_path)])
    text = capsys.readouterr().out
    assert text.count("| optax.lbfgs |") == 2 and "failed" not in text
    assert "Share of the bandwidth" in text and "| rosenbrock | 8 | 8 |" in text


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is one")
def test_the_gpu_run_saves_no_figure_from_a_cpu(tmp_path, capsys):
    with pytest.raises(SystemExit):
        gpu.main(["--results", str(tmp_path)])
    assert "finds no GPU" in capsys.readouterr().err and not list(tmp_path.iterdir())


PROGRAM = """
%row (m: f32[10,100], i: s32[]) -> f32[100] {
  %m = f32[10,100]{1,0} parameter(0)
  %i = s32[] parameter(1)
  ROOT %r = f32[100]{0} dynamic-slice(%m, %i), dynamic_slice_sizes={1,100}
}
%put (m: f32[10,100], v: f32[100]) -> f32[10,100] {
  %m = f32[10,100]{1,0} parameter(0)
  %v = f32[100]{0} parameter(1)
  ROOT %u = f32[10,100]{1,0} dynamic-update-slice(%m, %v)
}
%test (s: (s32[])) -> pred[] {
  %s = s32[] parameter(0)
  ROOT %c = pred[] compare(%s, %s), direction=LT
}
%inner (s: (f32[10,100])) -> (f32[100]) {
  ROOT %f = f32[100]{0} fusion(%m, %i), kind=kLoop, calls=%row
}
%nothing (s: ()) -> () {
  ROOT %t = () tuple()
}
%pass (s: (f32[10,100])) -> (f32[10,100]) {
  %f = f32[10,100]{1,0} fusion(%m, %v), kind=kLoop, calls=%put
  %g = f32[10,100]{1,0} fusion(%f, %v), kind=kLoop, calls=%put
  %a = () while(%s), condition=%test, body=%inner, backend_config={"known_trip_count":{"n":"3"}}
  %b = () while(%s), condition=%test, body=%inner
  ROOT %c = () conditional(%i), branch_computations={%inner, %nothing}
}
ENTRY %main (s: ()) -> () {
  ROOT %w = () while(%s), condition=%test, body=%pass
}
"""


def test_a_gpus_trip_counts_rows_tests_and_the_cheaper_branch():
    updates, rows, tests = 2, 3 + 1, 2 + 1
    assert hlo.Program(PROGRAM).trip() == (
        updates + rows + tests,
        tests + 1,
        200 * updates + 201 * rows + 2 * tests,
    )


def test_a_family_is_held_out_whole_or_not_at_all():
    halves = collections.defaultdict(set)
    for entry in cutest.catalogue("unconstrained", RESULTS):
        halves[cutest.family(entry["name"])].add(entry["half"])
    assert all(len(found) == 1 for found in halves.values())
    assert halves["DIXMA"] == halves["CURLY"] == {"tuning"} and halves["WOODS"] == {"held-out"}
    assert cutest.family("SCURLY10") == cutest.family("CURLY30")


def test_pinned_counts_are_compared_where_both_versions_solved():
    def record(problem, code, gradients, solved=True):
        runs = {"gradients": gradients, "solved": [True, True, solved]}
        case = {"section": "hard", "problem": problem, "dtype": "float64"}
        return case | {"code": code, "stops": {"gtol": runs}}

    records = [record("a", "0.2.0", [10, 10, 11]), record("a", "current", [20, 20, 90])]
    records += [record("b", "0.2.0", [5, 5, 5]), record("b", "current", [500] * 3, solved=False)]
    cells = pinned.render(records).splitlines()[-1].strip("| ").split(" | ")
    assert cells[1:4] == ["2", "2", "1 to 2"]
    assert cells[-1] == "2.00 (a)"
