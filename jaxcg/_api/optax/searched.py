"""The drop-in for `optax.lbfgs`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcg._api.optax import adaptive
from jaxcg._api.optax.carried import pack, unpack
from jaxcg._api.optax.correction import Corrected, Correction
from jaxcg._api.optax.trees import Carried, flat, leaves_of, tree_like
from jaxcg._api.optax.unsearched import fixed_step
from jaxcg._api.options import (
    Options,
    check_independence,
    check_learning,
    check_max_step,
    check_memory,
)
from jaxcg._base import checks, flow, modes, vectors
from jaxcg._base.control import InProgram
from jaxcg._base.status import Status
from jaxcg._base.vectors import Vector
from jaxcg._drive import auto
from jaxcg._drive.programs import programs_for
from jaxcg._iteration import ask_tell
from jaxcg._iteration.setup import Setup
from jaxcg._iteration.state import State
from jaxcg._problem.objective import Evaluation, real_scalar, stage_value
from jaxcg.line_search import _names as searches
from jaxcg.rules import _table as table

_RIGHT_CALL = """
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
For a loop that has only gradients, use jaxcg.optimizer(learning_rate=...)."""


class SearchInfo(NamedTuple):
    """How the last search went. The errors are positive only if it failed."""

    num_linesearch_steps: jax.Array  # gradients evaluated
    decrease_error: jax.Array
    curvature_error: jax.Array
    failed: jax.Array


class CGState(NamedTuple):
    """`value` and `grad` are true evaluations at the parameters after the update."""

    count: jax.Array  # type: ignore[assignment]  # optax's name, which hides tuple.count
    learning_rate: jax.Array  # the step taken
    value: jax.Array
    grad: Any
    info: SearchInfo
    carried: Carried


def optimizer(
    rule: Any = "auto",
    *,
    learning_rate: Any = None,
    line_search: Any = None,
    memory: int | None = None,
    preconditioner: Callable[[Any, Any], Any] | str | bool | None = None,
    max_step: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Nonlinear CG as an optax optimizer, in place of `optax.lbfgs()`.

    Each update is one accepted step. If the search fails, the update goes to the best point it
    saw, which may be no move at all, and `optax.tree.get(state, "failed")` is true. For complex
    parameters, conjugate the first argument of `update`, as for any optax optimizer.

    Example:
        opt = jaxcg.optimizer()
        state = opt.init(params)
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        params = optax.apply_updates(params, updates)

    Args:
        rule, line_search, memory, max_step: as for `minimize`.
        preconditioner: as for `minimize`. One that is learned is learned from `value_fn`.
        learning_rate: a number or a schedule, to do without a search and without `value_fn`. The
            step is then `learning_rate * -g.d / d.d` (Hu and Wan 2013), and "auto" is a rule of
            their family.
    """
    if max_step is not None:
        check_max_step(max_step, np.dtype(np.float32))
    if learning_rate is not None:
        if line_search is not None or memory or preconditioner:
            raise ValueError(
                "learning_rate replaces the line search, which memory and preconditioner need. "
                "Give learning_rate alone, or leave it out."
            )
        return fixed_step(rule, learning_rate, max_step)
    memory = check_memory(memory)
    table.get(rule)  # wrong names fail here, not at the first update
    if line_search is not None:
        searches.get(line_search)

    check_learning(preconditioner)
    options = Options(
        rule=rule,
        line_search=line_search,
        memory=memory,
        preconditioner=preconditioner,
        max_step=max_step,
        gtol=0,
    )

    @modes.shielded
    def init(params: Any) -> CGState:
        x = leaves_of("params", params)
        dtype = vectors.scalar_dtype(x)

        def zero(dtype: Any = dtype) -> jax.Array:
            return jnp.zeros((), dtype)

        carried = Carried.placeholder(params, keeps_x=False)
        if x:
            carried = adaptive.initial(options, params, x)
            carried = carried._replace(tilt_parts=tuple(Correction.initial(dtype)))
        return CGState(
            count=zero(jnp.int32),
            learning_rate=zero(),
            # It is inf so that the first is computed, and it has the dtype that a loss will.
            value=jnp.full((), jnp.inf, jnp.finfo(jnp.result_type(*x)).dtype if x else dtype),
            grad=tree_like(params, vectors.cast_like(vectors.zeros_like(x), x)),
            info=SearchInfo(
                num_linesearch_steps=zero(jnp.int32),
                decrease_error=zero(),
                curvature_error=zero(),
                failed=zero(bool),
            ),
            carried=carried,
        )

    @modes.shielded
    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Any, CGState]:
        needed = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
        if missing := [name for name, given in needed.items() if given is None]:
            raise TypeError(f"The line search needs {', '.join(missing)}. Call it so:{_RIGHT_CALL}")
        x, value = leaves_of("params", params, flat(state.grad)), real_scalar(value)
        if not x:  # an empty group of `optax.partition`
            return updates, state._replace(count=optax.safe_increment(state.count))
        keywords = _accepted_by(value_fn, extra)
        objective = stage_value(lambda x: value_fn(tree_like(params, x), **keywords), x, value_fn)
        check_independence(objective, x)
        learns = state.carried.learned_parts is not None
        base = adaptive.setup_for(options, params, x, value.dtype, memory=0, learn=learns)
        base = base.replace(objective=objective)

        g = state.carried.gradient("updates", updates)
        true_g = g if grad is updates else _ascent(state.carried.gradient("grad", grad), g)
        here = Evaluation(value=value.astype(vectors.working_dtype(value.dtype)), g=g, aux=())
        with flow.varying_as(x):
            moves, new = _advance(options, base, flow.vary(state), x, here, true_g)
        return tree_like(updates, vectors.cast_like(moves, x)), new

    return optax.GradientTransformationExtraArgs(init, update)


def _advance(
    options: Options, base: Setup, state: CGState, x: Vector, here: Evaluation, true_g: Vector
) -> tuple[Vector, CGState]:
    """The move from x. `here` holds the updates, in place of the gradient."""
    last = unpack(base, state.carried, x, here.value.dtype)
    core = adaptive.adapt_if_slow(base, adaptive.in_use(options, base, last), x, here.g)
    spent, held = core.njev - last.njev, _held(state.carried, here.g, true_g)
    # Without the objective, an eager loop compiles this once however that changes.
    bare = base.replace(objective=None)
    core = programs_for(bare).call(_arrive, bare, core, x, here, held)
    setup = auto.adapted(base, core)
    if true_g is not here.g:
        true_g = vectors.zero_where(held, true_g)
        corrected = _corrected(base, state.carried, last, x, here, true_g)
        setup, here = setup.replace(objective=corrected), corrected.seen(x, here._replace(g=true_g))
        core = ask_tell.correct_slope(setup, core, here.g)
    moves, new = _search(setup, core, here, state)
    info = new.info._replace(num_linesearch_steps=new.info.num_linesearch_steps + spent)
    return moves, new._replace(info=info)


def _accepted_by(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """`optax.chain` hands every keyword to every member, so some may be meant for others."""
    if not extra:
        return extra
    parameters = inspect.signature(value_fn).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra
    if others := [name for name in extra if name not in parameters]:
        checks.warn(
            f"value_fn takes no {', '.join(others)}, so the line search goes without. Its "
            f"parameters are: {', '.join(parameters)}. If that is meant for another "
            "transformation, let value_fn take and ignore it."
        )
    return {name: value for name, value in extra.items() if name in parameters}


def _ascent(grad: Vector, updates: Vector) -> Vector:
    """People pass complex `grad` both raw and conjugated; `updates` shows which it is."""
    return tuple(
        jnp.where(jnp.sum(a.imag * b.imag) < 0, a.conj(), a) if a.dtype.kind == "c" else a
        for a, b in zip(grad, updates, strict=True)
    )


def _corrected(
    base: Setup, carried: Carried, last: State, x: Vector, here: Evaluation, g: Vector
) -> Corrected:
    old = {"old_updates": vectors.scale(1 / last.scale, last.g), "old_d": last.direction.d}
    return Corrected.at(
        base.objective, Correction(*carried.tilt_parts), x=x, updates=here.g, g=g, **old
    )


def _held(carried: Carried, updates: Vector, g: Vector) -> Vector:
    """The entries that a mask may be holding still, which a preconditioner must not move.

    Their update is zero, and either their gradient is not or they have been at rest.
    """
    parts = zip(updates, g, flat(carried.last_direction), strict=True)
    return tuple((update == 0) & ((slope != 0) | (d == 0)) for update, slope, d in parts)


def _arrive(setup: Setup, core: State, x: Vector, here: Evaluation, held: Vector) -> State:
    core = ask_tell.take_step(auto.adapted(setup, core), core, x, here)
    return core.with_direction(vectors.zero_where(held, core.direction.d))


def _search(setup: Setup, core: State, here: Evaluation, old: CGState) -> tuple[Vector, CGState]:
    """The move, and the state to hand back."""
    dtype, usable = old.value.dtype, core.status != Status.NON_FINITE
    end = ask_tell.search_line(setup, core, here)
    found, correction = end.found, old.carried.tilt_parts
    if isinstance(setup.objective, Corrected):
        found, correction = (
            Corrected.true(found),
            tuple(setup.objective.after(end.step, core.direction.d)),
        )
    failed = ~end.accepted & (core.status != Status.CONVERGED)

    def error(shortfall: jax.Array) -> jax.Array:
        return jnp.where(failed, jnp.where(usable, shortfall, jnp.inf), 0).astype(dtype)

    carried = pack(old.grad, end.state, old.carried)
    return vectors.scale(end.step, core.direction.d), CGState(
        count=optax.safe_increment(old.count),
        learning_rate=end.step * core.scale,
        value=jnp.where(usable, found.value, jnp.inf).astype(dtype),
        grad=tree_like(old.grad, vectors.cast_like(vectors.conjugate(found.g), core.x)),
        info=SearchInfo(
            num_linesearch_steps=end.gradients,
            decrease_error=error(jnp.maximum(end.found.value - here.value, 0)),
            curvature_error=error(abs(end.slope) / core.scale**2),
            failed=failed,
        ),
        carried=carried._replace(tilt_parts=correction),
    )


def value_and_grad_from_state(value_fn: Callable[..., Any]) -> Callable[..., Any]:
    """As `optax.value_and_grad_from_state`, which it can always replace for jaxcg's optimizer.

    optax's version finds the cache by name, so it fails on a model with a key "value" or "grad".
    It also fails on a loss whose dtype is not the parameters', and on arguments such as strings.
    """

    def value_and_grad(params: Any, *args: Any, state: Any, **keywords: Any) -> tuple[Any, Any]:
        nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, CGState))
        caches = [node for node in nodes if isinstance(node, CGState)]
        if len(caches) != 1:
            raise ValueError(
                f"The state must hold one jaxcg.optimizer with a line search, not {len(caches)}."
            )
        (cache,) = caches

        dtype = vectors.working_dtype(cache.value.dtype)

        def compute() -> tuple[Any, Any]:
            value, grad = jax.value_and_grad(value_fn)(params, *args, **keywords)
            return value.astype(dtype), grad

        def cached() -> tuple[Any, Any]:
            # A cache in half precision may have lost digits of the loss.
            value = (
                cache.value if cache.value.dtype == dtype else value_fn(params, *args, **keywords)
            )
            return value.astype(dtype), tree_like(params, tuple(jax.tree.leaves(cache.grad)))

        stale = ~jnp.isfinite(cache.value)
        if not checks.is_traced(stale):
            return compute() if stale else cached()
        with flow.varying_as(params):
            return InProgram().when(stale, lambda _: compute(), cached())

    return value_and_grad
