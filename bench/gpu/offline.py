"""Compile for an H100 on any machine, with XLA's own GPU compiler. Nothing runs on the card.

A bare call runs on the CPU as if that were a GPU, and its programs are then compiled for the card.
"""

import contextlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import optax
from jax.experimental import topologies

import jaxcg
from bench import peers
from bench.gpu import hlo
from bench.hard import problems as hard
from bench.store import Record, Store
from bench.tables import table
from jaxcg._drive import packing

N = 10**6
_LEAN = {"preconditioner": False, "memory": 0, "gtol": 1e-5}
_ONE_GRAPH = r"body:\s+\d+: kCommandBuffer \[source \| sink\]"


class Compiled(NamedTuple):
    text: str
    thunks: str


def store_in(directory: Path) -> Store:
    return Store(directory / "gpu_counts.jsonl", key=("section", "case"))


def _compile(jitted: Any, *args: Any) -> Compiled:
    description = Path(__file__).with_name("h100.txtpb").read_text()
    card = topologies.get_topology_desc("h100", "cuda", target_config=description, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(card.devices[0])
    types = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=there), args)
    with tempfile.TemporaryDirectory() as dump:
        text = jitted.lower(*types).compile({"xla_dump_to": dump}).as_text()
        return Compiled(text, "".join(p.read_text() for p in Path(dump).glob("*thunk_passes.txt")))


@contextlib.contextmanager
def _programs() -> Iterator[list[tuple[Any, Any]]]:
    """Each program that the host calls meanwhile, with the types of its arguments."""
    found, make = [], packing.Program.__init__

    def recording(self: Any, *args: Any, **keywords: Any) -> None:
        make(self, *args, **keywords)
        jitted = self._compiled

        def first_call(*inputs: Any) -> Any:
            found.append((jitted, jax.eval_shape(lambda: inputs)))
            self._compiled = jitted
            return jitted(*inputs)

        self._compiled = first_call

    with mock.patch.object(packing.Program, "__init__", recording):
        yield found


def _bowl(x: jax.Array, curvature: jax.Array) -> jax.Array:
    return jnp.sum(curvature * x * x) / 2


def _counts(compiled: Compiled, outer: int = 0) -> Record:
    """Every loop must be one CUDA graph for the pass to count as one, but for the `outer` ones."""
    cost = hlo.Program(compiled.text).trip()
    counts = {"launches": cost.launches, "waits": cost.waits, "vectors": round(cost.entries / N)}
    graphs = len(re.findall(_ONE_GRAPH, compiled.thunks))
    return counts | {
        "one_graph": cost.waits == 1 and graphs == compiled.thunks.count("body:") - outer
    }


def _last_loop(*args: Any, ending: str = "", **options: Any) -> Record:
    with _programs() as programs:
        if not (method := jaxcg.minimize(*args, **options).method).endswith(ending):
            raise RuntimeError(f"The run ended with {method}, and not with {ending}.")
    jitted, types = [program for program in programs if program[0].__name__ == "jaxcg_chunk"][-1]
    return _counts(_compile(jitted, *types))


def _passes() -> Iterator[tuple[str, Record]]:
    x, curvature = jnp.ones(N), jnp.geomspace(1e-3, 1, N)
    lean = jax.jit(lambda x, curvature: jaxcg.minimize(_bowl, x, (curvature,), **_LEAN).x)
    yield "Lean `auto`, under `jit`", _counts(_compile(lean, x, curvature), outer=1)
    for case, options in {
        "Lean `auto`": _LEAN,
        "`sdycg`": {"rule": "sdycg", "gtol": 1e-5},
        "Lean `auto`, with bounds": _LEAN | {"lower": 0.5},
    }.items():
        yield case, _last_loop(_bowl, x, (curvature,), maxiter=1, **options)

    objective, task = hard.load("diffusion_2d", N)
    learned = _last_loop(objective.value, task.x0, task.args, maxiter=60, ending="multilevel")
    yield "`auto` on diffusion_2d, with its multilevel preconditioner", learned

    lbfgs = peers.build("optax_lbfgs", peers.Objective(_bowl))
    whole = jax.jit(lambda x, curvature: lbfgs(peers.Task(x, (curvature,), 1e-5)).x)
    yield "An optax.lbfgs step", _counts(_compile(whole, x, curvature))


def _paths() -> Iterator[str]:
    """Each way of calling with default settings, once all of its programs have compiled."""
    grid, task = hard.load("diffusion_2d", 100**2)
    few = jnp.ones(8), (jnp.geomspace(1e-3, 1, 8),)
    for case, arguments in {
        "a bare call on a grid": (grid.value, task.x0, task.args),
        "a small bare call": (_bowl, *few),
    }.items():
        with _programs() as programs:
            jaxcg.minimize(*arguments)
        for jitted, types in programs:
            _compile(jitted, *types)
        yield case

    def solution(args: Any, **options: Any) -> jax.Array:
        return jaxcg.minimize(grid.value, task.x0, args, **options).x.sum()

    def step(x: jax.Array, state: Any) -> Any:
        def loss(x: jax.Array) -> jax.Array:
            return grid.value(x, *task.args)

        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        return jaxcg.optimizer().update(grad, state, x, value=value, grad=grad, value_fn=loss)

    for case, (function, *args) in {
        "`jit` with a derivative": (jax.value_and_grad(solution), task.args),
        "`jit` with bounds": (lambda args: solution(args, lower=0), task.args),
        "`vmap`": (jax.vmap(lambda x: jaxcg.minimize(_bowl, x, few[1]).x), jnp.ones((100, 8))),
        "`optimizer`": (step, task.x0, jaxcg.optimizer().init(task.x0)),
    }.items():
        _compile(jax.jit(function), *args)
        yield case


def run(directory: Path) -> None:
    store = store_in(directory)
    with mock.patch.object(jax, "default_backend", return_value="gpu"):
        for case, counts in _passes():
            store.append({"section": "pass", "case": case, **counts})
        for case in _paths():
            store.append({"section": "path", "case": case})


def render(store: Store) -> str:
    if not (records := list(store.records().values())):
        return "Nothing has been compiled for a GPU."
    rows = [
        [r["case"], r["launches"], r["waits"], r["vectors"], "yes" if r["one_graph"] else "no"]
        for r in records
        if r["section"] == "pass"
    ]
    title = f"One pass, by JAX {store.header()['versions']['jax']}"
    paths = [record["case"] for record in records if record["section"] == "path"]
    return (
        f"{table([title, 'Launches', 'Waits', 'Vectors', 'One CUDA graph'], rows)}\n\n"
        f"With default settings, every program of these compiles for the card: {'; '.join(paths)}."
    )
