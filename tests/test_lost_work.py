"""Checkpoints under faults: odd paths, errors, full disks, rivals and power cuts."""

import errno
import os
import shutil
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._drive.checkpoint.store import Store
from tests.test_checkpoint import X0, assert_same, files_in, solve, stop_at, valley

pytestmark = pytest.mark.filterwarnings("error:The checkpoint in", "error:The run could not")


def steps_in(directory):
    return solve(checkpoint=directory, max_evals=1).nit


def full(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("name", ["layers=[64, 64]", "back\\slash", "a*b?{c} é%20#"])
def test_any_directory_resumes(tmp_path, name):
    solve(checkpoint=tmp_path / name, callback=stop_at(5))
    assert steps_in(tmp_path / name) == 5
    assert_same(solve(checkpoint=tmp_path / name), solve())
    assert [entry.name for entry in tmp_path.iterdir()] == [name]


def test_a_save_that_cannot_be_read_replaces_nothing(tmp_path, monkeypatch):
    def break_reading(result):
        monkeypatch.setattr(Store, "_read", full)

    solve(checkpoint=tmp_path, callback=stop_at(5))
    before = files_in(tmp_path)
    with pytest.warns(UserWarning, match="could not be saved"):
        assert solve(checkpoint=tmp_path, callback=break_reading).success
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("error", [ZeroDivisionError, SystemExit])
def test_a_callback_that_raises_saves_first(tmp_path, error):
    def fail(result):
        if result.nit == 7:
            raise error

    with pytest.raises(error):
        solve(checkpoint=tmp_path, checkpoint_every=600, callback=fail)
    assert steps_in(tmp_path) == 7
    assert_same(solve(checkpoint=tmp_path), solve())


def test_a_signal_whose_handler_exits_saves_first(tmp_path):
    def terminate(result):
        if result.nit == 3:
            signal.raise_signal(signal.SIGTERM)

    leave = lambda *_: sys.exit(143)
    usual = signal.signal(signal.SIGTERM, leave)
    try:
        with pytest.raises(SystemExit):
            solve(checkpoint=tmp_path, checkpoint_every=600, callback=terminate)
        assert signal.getsignal(signal.SIGTERM) is leave
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert steps_in(tmp_path) == 3


def test_an_objective_that_raises_saves_first(tmp_path):
    steps = []

    def simulator(x):
        if len(steps) == 4:
            raise RuntimeError("the simulator broke")

    def fun(x):
        jax.debug.callback(simulator, x)
        return valley(x, 1.0)

    options = {"rule": "fr", "gtol": 0, "checkpoint": tmp_path, "checkpoint_every": 600}
    with pytest.raises(Exception, match="the simulator broke"):
        jaxcg.minimize(fun, X0, callback=steps.append, **options)
    steps.clear()
    assert jaxcg.minimize(fun, X0, max_evals=1, **options).nit == 4


def test_a_full_disk_does_not_lose_the_answer(tmp_path, monkeypatch):
    def fill(result):
        if result.nit == 3:
            monkeypatch.setattr(Path, "write_text", full)

    with pytest.warns(UserWarning, match="could not be saved.*No space"):
        result = solve(checkpoint=tmp_path, checkpoint_every=0, callback=fill)
    monkeypatch.undo()
    assert result.success and steps_in(tmp_path) == 2
    assert len(list(tmp_path.glob("jaxcg-save-*"))) == 1


def test_a_finished_run_is_returned_from_a_directory_that_takes_no_writes(tmp_path, monkeypatch):
    whole = solve(checkpoint=tmp_path)
    monkeypatch.setattr(Store, "write", full)
    with pytest.warns(UserWarning, match="could not be saved") as caught:
        assert_same(solve(checkpoint=tmp_path), whole)
    assert caught[0].filename.endswith("test_checkpoint.py")


def test_a_first_save_that_fails_raises_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(Store, "write", full)
    with pytest.raises(OSError, match="No space"):
        solve(checkpoint=tmp_path, callback=lambda result: None)


def test_a_second_run_is_kept_out(tmp_path):
    def rival(result):
        with pytest.raises(ValueError, match="in use by another run"):
            solve(checkpoint=tmp_path)
        return True

    assert solve(checkpoint=tmp_path, callback=rival).nit == steps_in(tmp_path) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it reads descriptors' names from /proc")
def test_each_step_of_a_save_is_on_disk_before_the_next(tmp_path, monkeypatch):
    events, tmp_path = [], tmp_path.resolve()
    solve(checkpoint=tmp_path, callback=stop_at(2))

    def spy(owner, name, describe):
        usual = getattr(owner, name)

        def noted(*args, **keywords):
            events.append((name, describe(args[0])))
            return usual(*args, **keywords)

        monkeypatch.setattr(owner, name, noted)

    spy(os, "fsync", lambda descriptor: Path(os.readlink(f"/proc/self/fd/{descriptor}")))
    spy(Path, "replace", Path)
    spy(shutil, "rmtree", Path)
    solve(checkpoint=tmp_path, callback=stop_at(3))
    (save,), draft = tmp_path.glob("jaxcg-save-*"), tmp_path / "jaxcg.json.tmp"
    renamed = events.index(("replace", draft))
    synced = {path for name, path in events[:renamed] if name == "fsync"}
    assert synced >= {*save.rglob("*"), save, draft, tmp_path}
    assert events[renamed + 1] == ("fsync", tmp_path) and events[renamed + 2][0] == "rmtree"


def test_other_rounding_continues_the_run(tmp_path):
    def fun(x, wobble):
        return valley(x, 1.0) * wobble

    def run(wobble, **options):
        return jaxcg.minimize(fun, X0, (wobble,), rule="hz", gtol=0, **options)

    run(1.0, checkpoint=tmp_path, maxiter=10)
    resumed = run(1 + 8 * np.finfo(float).eps, checkpoint=tmp_path, maxiter=14)
    np.testing.assert_allclose(resumed.x, run(1.0, maxiter=14).x, rtol=1e-8)
    with pytest.warns(UserWarning, match="other data") as caught:
        run(1 + 1e-8, checkpoint=tmp_path, maxiter=15)
    assert caught[0].filename == __file__


def test_bounds_may_be_added_on_resuming(tmp_path):
    early = solve(checkpoint=tmp_path, callback=stop_at(5))
    with pytest.warns(UserWarning, match="goes on from its x"):
        from_disk = solve(checkpoint=tmp_path, upper=0.5)
    for result in (from_disk, solve(state=early.state, upper=0.5, maxiter=195)):
        assert result.success and result.nit > 5 and jnp.max(result.x) == 0.5
