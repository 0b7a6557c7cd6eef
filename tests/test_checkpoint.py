"""Long runs: checkpoints, kills, Ctrl-C, callbacks and the progress bar."""

import contextlib
import functools
import json
import re
import select
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status

pytestmark = pytest.mark.filterwarnings("error:The checkpoint in")  # a restart must be expected

ROOT = Path(__file__).parents[1]
X0 = np.linspace(-1.2, 0.8, 6)


def valley(x, a):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2)


def solve(x0=X0, a=1.0, **options):
    return jaxcg.minimize(valley, x0, (a,), **{"history": True, "maxiter": 200} | options)


def bowl(x, b):
    return jnp.sum(jnp.linspace(1, 30, x.size) * x**2 / 2 - b * x)


def solve_bowl(b=1.0, **options):
    """Large and quadratic, so that the solver interpolates steps."""
    return jaxcg.minimize(bowl, np.zeros(20_000), (b,), **options)


def stop_at(step):
    return lambda result: result.nit >= step


def outcome(r):
    return r.x, r.fun, r.jac, r.aux, r.nit, r.nfev, r.njev, r.status, r.gtol, r.history


def assert_same(result, expected):
    jax.tree.map(np.testing.assert_array_equal, outcome(result), outcome(expected))


def assert_close(result, expected):
    """For two values of maxiter: the history's length makes theirs two compiled programs."""
    close = functools.partial(np.testing.assert_allclose, rtol=1e-9)
    jax.tree.map(close, outcome(result), outcome(expected))


def files_in(directory):
    return {file: file.read_bytes() for file in directory.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    directory = tmp_path_factory.mktemp("original")
    solve(checkpoint=directory, callback=stop_at(5))
    return directory


@pytest.fixture
def saved(original, tmp_path):
    """A checkpoint of the valley after five steps."""
    return shutil.copytree(original, tmp_path / "run")


def test_a_run_resumes_bit_for_bit_and_repeats_its_answer(saved):
    whole = solve()
    assert whole.success
    assert_same(solve(checkpoint=saved), whole)
    assert_same(solve(checkpoint=saved, x0=X0 + 1), whole)
    assert len(list(saved.iterdir())) == 2  # the manifest and one save


def test_limits_count_from_the_start_of_the_run(saved):
    assert_close(solve(checkpoint=saved, maxiter=5), solve(maxiter=5))
    lower = solve(checkpoint=saved, maxiter=2)
    assert (lower.nit, lower.status) == (5, Status.MAX_ITERATIONS)
    assert lower.history.fun[5] == lower.fun
    assert_close(solve(checkpoint=saved, max_evals=15), solve(max_evals=15))


def test_a_run_cut_at_any_evaluation_resumes_exactly(tmp_path):
    """With an unreachable tolerance it passes through failed searches and rounding checks."""
    whole = solve(gtol=0, a=0.7)
    for budget in range(int(whole.njev) - 6, int(whole.njev)):
        solve(gtol=0, a=0.7, max_evals=budget, checkpoint=tmp_path)
    assert_same(solve(gtol=0, a=0.7, checkpoint=tmp_path), whole)


def test_interpolated_steps_resume_exactly_with_or_without_a_callback(tmp_path):
    solve_bowl(maxiter=7, checkpoint=tmp_path / "bare")
    assert_same(solve_bowl(checkpoint=tmp_path / "bare"), solve_bowl())
    watched = {"callback": lambda result: None}
    whole = solve_bowl(**watched)
    for _ in range(2):
        assert_same(solve_bowl(checkpoint=tmp_path / "watched", **watched), whole)


def test_a_tighter_tolerance_continues_a_finished_run(saved):
    loose = solve(checkpoint=saved, gtol=1e-2)
    tight = solve(checkpoint=saved, gtol=1e-9)
    assert loose.success and tight.success and tight.nit > loose.nit
    assert abs(jax.grad(valley)(tight.x, 1.0)).max() <= 1e-9


def test_new_data_never_inherits_success(tmp_path):
    assert solve_bowl(0.0, checkpoint=tmp_path).success
    # At the saved x = 0 the new b changes the gradient, but not the value.
    with pytest.warns(UserWarning, match="other data"):
        result = solve_bowl(1.0, checkpoint=tmp_path)
    assert result.success
    np.testing.assert_allclose(result.x, 1 / np.linspace(1, 30, 20_000), atol=1e-7)


@pytest.mark.parametrize("limit", [{"maxiter": 5}, {"max_evals": 2}])
def test_new_data_is_evaluated_even_at_a_limit(saved, limit):
    before = solve(callback=stop_at(5))
    with pytest.warns(UserWarning, match="other data"):
        result = solve(a=2.0, checkpoint=saved, **limit)
    assert not result.success
    assert (result.nit, result.nfev, result.njev) == (5, before.nfev, before.njev)
    np.testing.assert_allclose(result.fun, valley(before.x, 2.0), rtol=1e-13)


def test_another_release_restarts_from_the_core(saved, monkeypatch):
    before = solve(callback=stop_at(5))
    monkeypatch.setattr("importlib.metadata.version", lambda name: "99.0")
    with pytest.warns(UserWarning, match="another release"):
        result = solve(checkpoint=saved, gtol_rel=1e-9)
    assert result.success
    np.testing.assert_array_equal(result.history.fun[:5], before.history.fun[:5])
    np.testing.assert_allclose(result.gtol, 1e-9 * before.history.grad_norm[0])
    assert np.all(np.diff(result.history.njev[: result.nit + 1]) > 0)


def test_a_committed_checkpoint_of_format_1_opens(tmp_path, monkeypatch):
    """It holds five steps of `solve`. Never write it again: it stands for those that users keep."""
    directory = shutil.copytree(ROOT / "tests/data/checkpoint-format-1", tmp_path / "run")
    core = json.loads((directory / "jaxcg.json").read_text())["notes"]["core"]
    monkeypatch.setattr("importlib.metadata.version", lambda name: "99.0")
    with pytest.warns(UserWarning, match="another release"):
        held = solve(x0=np.zeros(6), checkpoint=directory, maxiter=5)
    assert (held.nit, held.nfev, held.njev) == (5, core["nfev"], core["njev"])
    np.testing.assert_allclose(held.history.fun[0], valley(X0, 1.0))
    assert held.fun < held.history.fun[4] < held.history.fun[0]
    assert solve(x0=np.zeros(6), checkpoint=directory).success


def test_mixed_leaves_bounds_aux_callback_and_progress(tmp_path, capsys):
    def fun(p, target):
        value = valley(p["real"], 1.0) + jnp.sum(abs(p["complex"] - target) ** 2 + p["single"] ** 2)
        return value, {"twice": 2 * value, "empty": p["empty"], "name": "loss"}

    x0 = {"real": X0, "complex": np.ones(2, complex), "empty": np.zeros((0, 3))}
    x0["single"] = np.ones(2, np.float32)
    upper = dict.fromkeys(x0) | {"real": 0.5}

    def run(upper=upper, maxiter=12, **options):
        settings = {"rule": "PRP+", "has_aux": True, "history": True, "maxiter": maxiter}
        return jaxcg.minimize(fun, x0, (2j,), upper=upper, **settings, **options)

    assert run(checkpoint=tmp_path, callback=stop_at(4)).status == Status.STOPPED
    assert_same(run(checkpoint=tmp_path, progress=True), run())
    counts = re.findall(r"(\d+)/12", capsys.readouterr().err)
    assert (counts[0], counts[-1]) == ("4", "12")
    with pytest.warns(UserWarning, match="other data"):
        assert run(upper | {"real": -0.1}, checkpoint=tmp_path).x["real"].max() <= -0.1


def test_half_precision_and_random_keys(tmp_path):
    def fun(x):
        return bowl(x.astype(jnp.float32), 3.0), jax.random.key(1)

    def run(**options):
        return jaxcg.minimize(fun, jnp.ones(4, jnp.bfloat16), rule="fr", has_aux=True, **options)

    run(maxiter=1, checkpoint=tmp_path)
    resumed = run(maxiter=3, checkpoint=tmp_path)
    assert resumed.aux == jax.random.key(1)
    assert jnp.array_equal(resumed.x, run(maxiter=3).x)


def test_a_relative_path_and_other_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs/jaxcg-save-notes").mkdir(parents=True)
    Path("runs/jaxcg-save-notes/1").write_text("mine")
    Path("runs/log.txt").write_text("mine too")
    theirs = files_in(tmp_path)
    solve(checkpoint="runs", maxiter=3)
    assert solve(checkpoint=Path("runs"), maxiter=0).nit == 3
    assert theirs.items() < files_in(tmp_path).items()


def test_the_interval_decides_how_often_it_saves(tmp_path):
    def saves(every):
        directory = tmp_path / str(every)
        solve(checkpoint=directory, checkpoint_every=every, maxiter=4, callback=stop_at(99))
        return json.loads((directory / "jaxcg.json").read_text())["save"]

    assert saves(0) >= 4
    assert saves(np.inf) == 2  # the first and the last


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


def truncate(file):
    file.write_bytes(file.read_bytes()[:-3])


@pytest.mark.parametrize("damage", [flip_a_bit, truncate, Path.unlink])
def test_damage_to_any_file_is_refused_and_left_untouched(saved, damage):
    for file, data in files_in(saved).items():
        damage(file)
        before = files_in(saved)
        with pytest.raises(ValueError, match="is damaged"):
            solve(checkpoint=saved)
        assert files_in(saved) == before
        file.write_bytes(data)


@pytest.mark.parametrize(
    ("x0", "rule", "cause"),
    [
        (np.zeros(7), "auto", r"shape and dtype of x0 is float64\[6\].*float64\[7\]"),
        (np.zeros(6, np.float32), "auto", "float64.*float32"),
        ({"w": X0}, "auto", "tree structure of x0 is one array.*is w"),
        (X0, "FR", "rule is auto.*is fr"),
    ],
)
def test_another_problem_is_refused_and_left_untouched(saved, x0, rule, cause):
    before = files_in(saved)
    with pytest.raises(ValueError, match=f"another problem.*{cause}"):
        jaxcg.minimize(lambda p: valley(*jax.tree.leaves(p), 1), x0, rule=rule, checkpoint=saved)
    assert files_in(saved) == before


def test_a_newer_format_is_refused(saved):
    (saved / "jaxcg.json").write_text('{"format": 2}')
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        solve(checkpoint=saved)


def test_bad_arguments_write_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    for error, cause, options in [
        (ValueError, "only one", {"checkpoint": "run", "state": solve(maxiter=5).state}),
        (ValueError, "needs a directory", {"checkpoint_every": 1}),
        (ValueError, "negative", {"checkpoint": "run", "checkpoint_every": -1}),
        (TypeError, "checkpoint_every", {"checkpoint": "run", "checkpoint_every": "1m"}),
        (TypeError, "path", {"checkpoint": True}),
        (ValueError, "file system", {"checkpoint": ""}),
        (ValueError, "file system", {"checkpoint": "store://run"}),
        (NotADirectoryError, "is a file", {"checkpoint": "file"}),
    ]:
        with pytest.raises(error, match=cause):
            solve(**options)
    with pytest.raises(ValueError, match="checkpoint needs Python"):
        jax.jit(lambda x0: solve(x0, checkpoint="run"))(X0)
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    with pytest.raises(ImportError, match=r"jaxcg\[checkpoint\]"):
        solve(checkpoint="run")
    assert [entry.name for entry in tmp_path.iterdir()] == ["file"]


# The child waits to be killed at the given occurrence of a file operation on a matching path.
VICTIM = """
import itertools, re, sys, time
import jax
jax.config.update("jax_enable_x64", True)
from tests.test_checkpoint import solve

directory, event, pattern, occurrence = sys.argv[1:]
count = itertools.count(1)

def hook(name, args):
    if name == event and re.search(pattern, str(args[0])) and next(count) == int(occurrence):
        print("ready", flush=True)
        time.sleep(300)

sys.addaudithook(hook)
solve(checkpoint=directory, checkpoint_every=0, callback=lambda result: None)
"""


@contextlib.contextmanager
def child(script, *arguments):
    """A process that has printed "ready". It is killed and reaped on leaving."""
    command = [sys.executable, "-c", script, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=ROOT, bufsize=0, **pipes) as process:
        try:
            lines = []
            while b"ready\n" not in lines:
                assert select.select([process.stdout], [], [], 200)[0], b"".join(lines).decode()
                lines.append(process.stdout.readline())
                assert lines[-1], b"".join(lines).decode()
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_real_kills_at_each_stage_of_a_save(tmp_path):
    directory = tmp_path / "run"
    stages = [
        ("os.rename", "orbax-checkpoint-tmp$", 1),  # the very first save is not yet whole
        ("open", r"tmp/_METADATA$", 4),  # Orbax is writing
        ("os.rename", r"jaxcg\.json\.tmp$", 3),  # the arrays are whole, the manifest is old
        ("os.rmdir", "", 8),  # an old save is half deleted
    ]
    steps = []
    for stage in stages:
        with child(VICTIM, directory, *stage) as process:
            assert len(list(directory.glob("jaxcg-save-*"))) == 1 + bool(steps)
        assert process.returncode == -signal.SIGKILL
        copy = shutil.copytree(directory, tmp_path / str(len(steps)))
        steps.append(int(solve(checkpoint=copy, max_evals=1).nit))
    assert steps[0] == 0 < steps[1] < steps[2] <= steps[3]
    assert_same(solve(checkpoint=directory), solve())
    assert len(list(directory.iterdir())) == 2


ENDLESS = """
import signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
import jax
jax.config.update("jax_enable_x64", True)
from tests.test_checkpoint import crawl

crawl(maxiter=2)  # compiles
threading.Timer(1.5, print, ["ready"], {"flush": True}).start()
crawl(maxiter=1e9)
"""


def crawl(**options):
    """It would take hours: the valley needs several steps for each variable."""
    return jaxcg.minimize(valley, np.zeros(1_000_000), (1.0,), rule="prp+", **options)


def test_ctrl_c_ends_a_long_bare_call():
    with child(ENDLESS) as process:
        process.send_signal(signal.SIGINT)
        output = process.communicate(timeout=60)[0].decode()
    assert "KeyboardInterrupt" in output and "in passes" in output


def test_ctrl_c_saves_before_it_raises(tmp_path):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)

    def press_ctrl_c(result):
        if result.nit == 3:
            signal.raise_signal(signal.SIGINT)

    try:
        with pytest.raises(KeyboardInterrupt):
            solve(checkpoint=tmp_path, checkpoint_every=np.inf, callback=press_ctrl_c)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert solve(checkpoint=tmp_path, max_evals=1).nit == 3
    assert_same(solve(checkpoint=tmp_path), solve())


def test_a_callback_sees_each_step_and_can_stop_the_run():
    seen = []
    result = solve(callback=lambda r: seen.append(r) or r.nit == 2)
    assert (result.nit, result.status, result.success) == (2, Status.STOPPED, False)
    np.testing.assert_array_equal([r.fun for r in seen], result.history.fun[1:3])
    np.testing.assert_array_equal(seen[0].x, solve(max_evals=seen[0].nfev).x)
    assert_same(solve(state=result.state, maxiter=198), solve())


def test_a_callback_keeps_within_max_evals():
    whole = solve_bowl(gtol=1e-1, callback=lambda result: None)
    for budget in range(1, int(whole.nfev) + 1):
        result = solve_bowl(gtol=1e-1, max_evals=budget, callback=lambda result: None)
        assert max(result.nfev, result.njev) <= budget
        assert result.status in (Status.CONVERGED, Status.MAX_EVALUATIONS)


def test_a_bar_continues_from_a_state(capsys):
    solve(state=solve(maxiter=5).state, maxiter=195, max_evals=3, progress=True)
    assert re.search(r"(\d+)/200", capsys.readouterr().err)[1] == "5"
