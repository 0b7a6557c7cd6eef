"""Memory, in vectors held beside x0, the data and the objective's own work space.

The gradient and the answer count as the solver's. Each figure comes from a fresh process, which
is this module run as a script. The resident figures need Linux.
"""

import gc
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jaxcg
from bench import peers
from bench.speed import problems, solvers
from bench.speed.settings import Settings
from bench.speed.timing import timed
from bench.store import Record

BOUNDED = "auto:lower=1e-3:upper=2"
_GRADIENTS = 16  # enough to fill the peers' 10 or 11 pairs


def memory(settings: Settings) -> Iterator[Record]:
    for n in settings.sizes:
        yield _compare(settings.solvers or (*solvers.ALL, BOUNDED), n)


def optax_memory(settings: Settings) -> Iterator[Record]:
    yield _compare(["optax/auto", "optax/sdycg", "optax_lbfgs"], settings.n)


def huge(settings: Settings) -> Iterator[Record]:
    n = 10**5 if settings.quick else 2 * 10**8
    names = [name for name in settings.solvers if name not in peers.PEERS] or solvers.OURS
    entries = {name: _in_subprocess("huge", name, n) for name in names}
    yield {"problem": "cosh", "dtype": "float32", "n": n, "solvers": entries}


def _compare(names: Sequence[str], n: int) -> Record:
    entries = {name: _in_subprocess("held", name, n) for name in names}
    return {"problem": "lean", "dtype": "float64", "n": n, "solvers": entries}


def _in_subprocess(job: str, name: str, n: int) -> Record:
    # A fixed threshold makes glibc return each freed vector, so that no later one hides in it.
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": "16384"}
    command = [sys.executable, "-m", __name__, job, name, str(n)]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, env=environment, cwd=root, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _held(name: str, n: int) -> Record:
    jax.config.update("jax_enable_x64", True)
    objective, task = problems.load("lean", n, "float64")
    solve = solvers.build_lean(name, objective)
    task = task._replace(gtol=1e-30, max_gradients=_GRADIENTS)
    own = _compiled_bytes(objective.value_and_gradient, task.x0, *task.args) - task.x0.nbytes
    jax.block_until_ready(solve(task._replace(max_gradients=2)))
    peaks, _ = peaks_during(lambda: solve(task))
    if name not in peers.HOST_PEERS:
        peaks["compiled"] = _compiled_bytes(
            lambda x0, args: solve(task._replace(x0=x0, args=args)).x, task.x0, task.args
        )
    return _in_vectors(peaks, own, task.x0.nbytes)


def _huge(name: str, n: int) -> Record:
    def fun(x: jax.Array) -> jax.Array:
        curvature = 1 + jnp.arange(n, dtype=x.dtype) * (9 / n)
        return jnp.sum(curvature * (jnp.cosh(x - 1) - 1))

    x0 = jnp.zeros(n, jnp.float32)
    own = _compiled_bytes(jax.value_and_grad(fun), x0) - x0.nbytes
    keywords = peers.ours.parse(name)
    jax.block_until_ready(jaxcg.minimize(fun, x0, maxiter=1, **keywords))
    peaks, (seconds, result) = peaks_during(
        lambda: timed(lambda: jaxcg.minimize(fun, x0, **keywords))
    )
    return _in_vectors(peaks, own, x0.nbytes) | {
        "peak_bytes": _status("VmHWM"),
        "seconds": seconds,
        "iterations": int(result.nit),
        "success": bool(result.success),
        "error": float(jnp.maximum(result.x.max() - 1, 1 - result.x.min())),
    }


def _in_vectors(peaks: dict[str, int], own: int, vector: int) -> Record:
    """The objective's work space is on the device, which is the host only on a CPU."""
    host_only = {"resident"} if "device" in peaks else set()
    held = {kind: (size - own * (kind not in host_only)) / vector for kind, size in peaks.items()}
    return held | {"objective": own / vector}


def peaks_during(call: Callable[[], Any]) -> tuple[dict[str, int], Any]:
    """By how many bytes the process, and an accelerator if there is one, grow during a call."""
    gc.collect()
    device = jax.devices()[0]
    on_device = device.memory_stats()
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak that compiling set
    before = _status("VmRSS")
    answer = jax.block_until_ready(call())
    peaks = {"resident": _status("VmHWM") - before}
    if on_device and device.platform != "cpu":
        peaks["device"] = device.memory_stats()["peak_bytes_in_use"] - on_device["bytes_in_use"]
    return peaks, answer


def _status(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def _compiled_bytes(function: Callable[..., Any], *args: Any) -> int:
    analysis = jax.jit(function).lower(*args).compile().memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


if __name__ == "__main__":
    job, name, n = sys.argv[1:]
    print(json.dumps({"held": _held, "huge": _huge}[job](name, int(n))))
