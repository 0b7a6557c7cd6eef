"""Each example, run small. An example checks its own answer, and exits if it is wrong."""

import dataclasses
import importlib
import socket

import jax
import pytest
from matplotlib import image

import jaxcg
from examples import large_scale

SMALL = {
    "deblur": "--side 96",
    "ginzburg_landau": "--side 48",
    "lasso_path": "--penalties 5",
    "lennard_jones": "--atoms 7 --starts 40",
    "logistic_regression": "--samples 300",
    "map_fit": "",
    "own_rule": "--n 200",
    "plate_with_hole": "--around 120",
    "skyrmion": "--side 48",
    "soft_discs": "--discs 256",
    "soap_film": "--side 100",
    "train_equinox": "--width 16 --steps 60",
    "train_flax": "--width 8 --steps 200",
}
ON_NNX = "soft_discs", "train_flax"


@pytest.fixture(autouse=True)
def _as_a_user_runs_it(monkeypatch):
    def refuse(*args):
        pytest.fail("An example must not download anything.")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("name", SMALL)
def test_example_finds_its_answer_and_draws(name, tmp_path):
    if name in ON_NNX and jax.__version_info__ >= (0, 12, 2):  # Flax 0.12.12 cannot import there
        pytest.importorskip("flax.nnx", exc_type=ImportError)
    picture = tmp_path / "picture.png"
    example = importlib.import_module(f"examples.{name}")
    example.main([*SMALL[name].split(), "--picture", str(picture)])
    assert image.imread(picture)[..., :3].std() > 0.05


@pytest.mark.parametrize(
    ("argv", "expected"),
    [
        ("", "1,000,000 variables in float32, sdycg"),
        ("--n 1e3 --dtype Float64 --rule AUTO --device cpu", "1,000 variables in float64, AUTO"),
    ],
)
def test_large_scale(argv, expected, capsys):
    large_scale.main(argv.split())
    assert expected in capsys.readouterr().out


def test_large_scale_exits_on_a_wrong_answer(monkeypatch):
    minimize = jaxcg.minimize

    def stopped_early_yet_confident(*args, **keywords):
        result = minimize(*args, **keywords, maxiter=2)
        return dataclasses.replace(result, success=~result.success)

    monkeypatch.setattr(jaxcg, "minimize", stopped_early_yet_confident)
    with pytest.raises(SystemExit, match="missed the answer"):
        large_scale.main([])
