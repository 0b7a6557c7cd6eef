"""What a checkpoint holds, and the way back from that to a state.

The core is portable, and every later release must open it: the notes "problem" and "core", and the
arrays "x_<i>" and "history_<column>". The rest serves only to continue exactly, and is used only
by a solver that has the same fingerprint.
"""

import contextlib
import dataclasses
import importlib.metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks, vectors
from jaxcg._base.checks import NEVER
from jaxcg._base.status import Status
from jaxcg._base.vectors import Vector
from jaxcg._core.history import History
from jaxcg._core.monitor import Monitor
from jaxcg._core.setup import Method, Setup
from jaxcg._core.state import COUNTERS, State
from jaxcg._runtime import opening
from jaxcg._runtime.aid import Aid
from jaxcg._runtime.auto import Room
from jaxcg._runtime.checkpoint.spellings import first_spelling
from jaxcg._runtime.checkpoint.store import Store, digest
from jaxcg._runtime.chunks import run_chunk
from jaxcg._runtime.job import Job
from jaxcg._runtime.packing import unpacked
from jaxcg.rules import _table as table
from jaxcg.rules._describe import describe


class Contents:
    """Saves and restores the states of one job. `blank` is its state before any evaluation."""

    def __init__(self, job: Job, rule: Any, blank: State) -> None:
        self._job, self._rule = job, table.get(rule)
        self._problem = _describe_problem(job, self._rule, blank.x)
        self._fingerprint = _fingerprint(job.setup.method, blank)

    def save(self, store: Store, state: State) -> None:
        core = {name: int(getattr(state, name)) for name in COUNTERS}
        notes = {
            "problem": self._problem,
            "core": core | {"start_norm": float(state.monitor.start_norm)},
            "history": state.history is not None,
            "fingerprint": self._fingerprint,
            "objective": None,
            "tolerances": self._tolerances(state),
            "aid": state.aid and dataclasses.asdict(state.aid.room),
        }
        with contextlib.suppress(Exception):  # f's failure may be the reason for this save
            notes["objective"] = self.sample(state)[0].tolist()
        arrays = _named("x", self._job.layout.separate(state.x))
        arrays |= _named("solver", _remainder(state)) | _named("aid", state.aid)
        if state.history is not None:
            for name, column in state.history._asdict().items():
                arrays[f"history_{name}"] = np.asarray(column)[: core["nit"] + 1]
        store.write(arrays, notes)

    def restore(self, store: Store, notes: dict[str, Any], blank: State) -> State:
        source = f"The checkpoint in {store.path}"
        found = {name: notes["problem"][name] for name in self._problem}
        if found["rule"] == describe(self._rule, first_spelling):
            found["rule"] = self._problem["rule"]
        opening.check_signature(source, tuple(found.items()), tuple(self._problem.items()))
        x = self._job.layout.join(_read(store, "x", self._job.layout.separate(blank.x)))
        history = _read_history(store, notes, blank.history)

        reason = "another release or other settings"
        if notes["fingerprint"] == self._fingerprint:
            state = _read(store, "solver", _remainder(blank)).replace(x=x, history=history)
            if room := notes.get("aid"):
                room |= {"grids": tuple(shape and tuple(shape) for shape in room["grids"])}
                model = self._job.programs.call(Aid.blank, blank.x, room=Room(**room))
                state = state.replace(aid=_read(store, "aid", model))
            if notes["objective"] is None:
                return self._reopen(state)
            now, rounding = self.sample(state)
            if np.allclose(now, notes["objective"], rtol=0, atol=rounding, equal_nan=True):
                same = np.array_equal(now, notes["objective"], equal_nan=True)
                same &= notes["tolerances"] == self._tolerances(state)
                return state if same else self._reopen(state)
            reason = "another objective or other data"
        checks.warn(
            f"{source} was saved with {reason}. The run goes on from its x, along the gradient."
        )
        return self._restart(x, notes["core"], history)

    def sample(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Numbers from an evaluation at x, and how far other arithmetic might move each."""
        found = self._job.call(_sample, state.x, state.g, state.scale, state.monitor)
        numbers, sizes = np.array(jax.device_get(found), float).T
        return numbers, np.nan_to_num(self._job.setup.method.noise * sizes, posinf=0)

    def _tolerances(self, state: State) -> str:
        method, limits = self._job.setup.method, self._job.setup.limits
        gtol = limits.gtol if method.gtol_of_value is None else method.gtol_of_value(state.value)
        numbers = (gtol, limits.gtol_rel, method.confirms, limits.ftol, limits.xtol, method.norm)
        return digest([None if number is None else float(number) for number in numbers])

    def _reopen(self, state: State) -> State:
        length = 0 if state.history is None else len(state.history.fun)
        return self._job.call(opening.reopen, state, history_length=length)[1]

    def _restart(self, x: Vector, core: dict[str, Any], history: History | None) -> State:
        """A new run from x, which inherits the old one's counts, history and relative tolerance."""
        first = opening.begin(self._job, x)
        state = unpacked(run_chunk(self._job, first, pause=NEVER, gradients=1)[0])
        status = state.status
        if int(status) == Status.RUNNING:  # so that reopening judges x by the inherited tolerance
            status = _like(Status.STOPPED, status)
        start_norm = state.monitor.start_norm
        if np.isfinite(core["start_norm"]) and core["start_norm"] > 0:
            start_norm = _like(core["start_norm"], start_norm)
        counters = {name: _like(core[name], state.nit) for name in COUNTERS}
        monitor = state.monitor._replace(start_norm=start_norm)
        return self._reopen(
            state.replace(status=status, monitor=monitor, history=history, **counters)
        )


def _describe_problem(job: Job, rule: Any, x: Vector) -> dict[str, str]:
    leaves = jax.tree.leaves_with_path(job.layout.build_sparse(x))
    paths = (jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in leaves)
    return {
        "shape and dtype of x0": opening.describe_types(job.layout.separate_types(x)),
        "tree structure of x0": ", ".join(paths) or "one array",
        "rule": describe(rule),
    }


def _fingerprint(method: Method, state: State) -> str:
    try:
        release = importlib.metadata.version("jaxcg")
    except importlib.metadata.PackageNotFoundError:  # run from a source tree
        release = None
    leaves = jax.tree.leaves_with_path(_remainder(state))
    layout = [(jax.tree_util.keystr(path), leaf.shape, str(leaf.dtype)) for path, leaf in leaves]
    return digest([release, layout, state.signature, method.reads_values])


def _sample(setup: Setup, x: Vector, g: Vector, scale: Any, monitor: Monitor) -> list[Any]:
    """A few numbers that change if f, its gradient, its aux or the domain change at x.

    Each comes with the size of what was rounded to make it.
    """
    domain = setup.domain.scaled(scale)
    point = domain.flat.project(x)
    found = setup.evaluate(point, scale)
    norm = vectors.norm(domain.reduced_gradient(point, found.g), setup.method.norm)
    slope = jnp.maximum(vectors.max_abs(found.g), jnp.maximum(norm, monitor.start_norm * scale))
    parts = vectors.real_parts(tuple(map(_plain, found.aux)))
    return [
        (found.value, abs(found.value) + monitor.f_size * setup.method.eps**0.5),
        (norm, slope),
        (vectors.dot(found.g, g), slope * vectors.norm(g, 1)),
        (vectors.max_abs(vectors.subtract(point, x)), 0.0),
        *((jnp.sum(part), jnp.sum(abs(part))) for part in parts),
    ]


def _remainder(state: State) -> State:
    return state.replace(x=None, history=None, aid=None)


def _is_key(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _named(prefix: str, tree: Any) -> dict[str, Any]:
    return {f"{prefix}_{i}": _plain(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))}


def _read(store: Store, prefix: str, like: Any) -> Any:
    def leaf(array: Any, model: jax.Array) -> jax.Array:
        if _is_key(model):
            return jax.random.wrap_key_data(array, impl=jax.random.key_impl(model))
        return array if isinstance(array, jax.Array) else _like(array, model)

    arrays = store.read(_named(prefix, like)).values()
    return jax.tree.map(leaf, jax.tree.unflatten(jax.tree.structure(like), arrays), like)


def _read_history(store: Store, notes: dict[str, Any], blank: History | None) -> History | None:
    """The saved entries, then blank ones up to this call's length."""
    if blank is None:
        return None
    used, names = notes["core"]["nit"] + 1, [f"history_{name}" for name in blank._fields]
    saved = store.read(dict.fromkeys(names, np.empty(1))) if notes["history"] else {}

    def column(name: str, model: jax.Array) -> jax.Array:
        entries = np.full(max(used, len(model)), np.asarray(model)[-1])
        entries[:used] = saved.get(name, entries[:used])
        return _like(entries, model)

    return History(**{f: column(f"history_{f}", getattr(blank, f)) for f in blank._fields})


def _like(value: Any, model: jax.Array) -> jax.Array:
    """A host value with the dtype and placement of `model`, so that nothing compiles again."""
    value = np.asarray(value, model.dtype)
    if not model.committed:
        return jnp.array(value)
    return jax.make_array_from_callback(value.shape, model.sharding, lambda at: value[at].copy())
