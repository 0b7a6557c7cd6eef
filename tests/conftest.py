import gc
import os
from pathlib import Path

import jax
import pytest

# Compiling is most of the tests' time. Equal programs compile once, across workers and runs.
CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).parents[1] / ".pytest_cache" / "jax"),
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_persistent_cache_min_entry_size_bytes": -1,
}
for name, value in CACHE.items():
    if name.upper() not in os.environ:
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)  # for subprocesses
FLAGS = ["--xla_backend_optimization_level=0"]  # set XLA_FLAGS, even to nothing, for the defaults
FLAGS += ["--xla_gpu_deterministic_ops=true"]  # or a resumed run would not repeat the whole one
# This release has a second code generator, which is twice as quick and joins the same kernels.
if jax.__version_info__[:2] == (0, 10):
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
gc.set_threshold(100_000)  # tracing makes many objects, and each collection walks those that last
os.environ.setdefault("MPLBACKEND", "agg")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)  # for the sharding tests


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    yield
    jax.clear_caches()  # thousands of executables would exhaust the process's memory maps


@pytest.fixture
def large_pass(monkeypatch):
    """With its branches and probes, as any pass has on a CPU."""
    monkeypatch.setattr("jaxcg._base.xla._READ_IN_A_WAIT", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The quick subset is the first case of each test that is not marked slow."""
    seen = set()
    for item in items:
        test = item.nodeid.partition("[")[0]
        if test not in seen and not item.get_closest_marker("slow"):
            item.add_marker("quick")
        seen.add(test)


def pytest_addoption(parser):
    parser.addoption("--on-any-device", action="store_true", help="run the gpu tests without one")


def pytest_runtest_setup(item):
    needed = item.get_closest_marker("gpu") and not item.config.getoption("--on-any-device")
    if needed and jax.default_backend() != "gpu":
        pytest.skip("needs a GPU")
