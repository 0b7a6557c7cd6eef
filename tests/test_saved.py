"""What users saved with release 0.2.0 opens whole, and their runs go on."""

import json
import shutil
from pathlib import Path

import flax.serialization
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests import saved

FOLDER = Path(__file__).parent / "data/release-0.2.0"
RECORD = json.loads((FOLDER / "saved.json").read_text())


@pytest.mark.filterwarnings("ignore:The checkpoint in.*another release")
@pytest.mark.parametrize("name", saved.CHECKPOINTS)
def test_a_checkpoint_opens_whole_and_its_run_ends(name, tmp_path):
    directory = shutil.copytree(FOLDER / f"checkpoint-{name}", tmp_path / "run")
    old, opened = RECORD["checkpoints"][name], saved.solve(name, directory, maxiter=0)
    assert opened.nit == old["nit"]
    for new, kept in zip(saved.listed(opened.x), old["x"], strict=True):
        assert_array_equal(new, kept)
    for new, kept in zip(saved.listed(opened.history), old["history"], strict=True):
        assert_array_equal(new[: old["nit"]], kept[: old["nit"]])
    ended = saved.solve(name, directory)
    assert ended.success
    assert_allclose(np.hstack(saved.listed(ended.x)), 1 if name == "learned" else 2, rtol=1e-5)


@pytest.mark.parametrize("name", saved.OPTIMIZERS)
def test_an_optax_state_opens_and_takes_the_same_steps(name, large_pass):
    like = saved.train(name, 0)
    pair = flax.serialization.from_bytes(like, (FOLDER / f"optax-{name}.msgpack").read_bytes())
    assert [v.dtype for v in jax.tree.leaves(pair)] == [v.dtype for v in jax.tree.leaves(like)]
    wanted = RECORD["optimizers"][name]["two updates later"]
    assert_allclose(np.hstack(saved.listed(saved.train(name, 2, pair)[0])), np.hstack(wanted))
