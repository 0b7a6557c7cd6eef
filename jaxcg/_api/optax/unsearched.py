"""The transformations that need only gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcg._api.optax.trees import Carried, flat, leaves_of, tree_like
from jaxcg._base import checks, modes, vectors, xla
from jaxcg._base.vectors import Vector, dot
from jaxcg._drive.auto import unsearched_rule
from jaxcg._iteration import direction
from jaxcg._iteration.direction import SearchDirection
from jaxcg._precondition.base import Identity
from jaxcg._problem.domains.base import Domain
from jaxcg.rules._iterate import Rule


class ScaleByCGState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]  # optax's name, which hides tuple.count
    carried: Carried


class FixedStepState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]  # optax's name, which hides tuple.count
    last_step: jax.Array
    carried: Carried


def _initial(rule: Rule, params: Any, *, keeps_x: bool) -> Carried:
    if not (x := leaves_of("params", params)):
        return Carried.placeholder(params, keeps_x=keeps_x)
    first = SearchDirection.initial(rule, x)
    return Carried.pack(
        params,
        d=first.d,
        g=vectors.zeros_like(x),
        x=tuple(map(jnp.copy, x)) if keeps_x else None,
        rest=(first._replace(d=()), jnp.bool_(True)),
    )


def _update_direction(
    rule: Rule, carried: Carried, g: Vector, *, x: Vector, length: jax.Array | None, nit: jax.Array
) -> tuple[Carried, SearchDirection, jax.Array]:
    """Also returns whether g is finite. A `length` of None is read from the move to x."""
    d, old_g, old_x = map(
        flat, (carried.last_direction, carried.last_gradient, carried.last_params)
    )
    blank = jax.eval_shape(lambda: SearchDirection.initial(rule, d)._replace(d=()))
    old, restart = tree_like((blank, True), carried.other_leaves)
    old = old._replace(d=d)
    if length is None:
        length = dot(vectors.widen(vectors.subtract(x, old_x)), d) / old.d_d
        length = jnp.where(length > 0, length, 1)
    step = direction.make_step(
        Domain(), old, old_x=old_x, old_g=old_g, x=x, g=g, length=length, nit=nit
    )
    finite = jnp.isfinite(step.it.slope)
    flags = {"arrived": finite, "stepped": finite & ~restart, "restart": finite & restart}
    update = direction.update(rule, old, step, Identity().update(None, step)[1], **flags)
    carried = Carried.pack(
        carried.last_direction,
        d=update.direction.d,
        g=vectors.select(xla.after(finite, update.beta), g, old_g),
        x=x or None,
        rest=(update.direction._replace(d=()), ~finite),
    )
    return carried, update.direction, finite


def scale_by_cg(rule: Any = "auto") -> optax.GradientTransformation:
    """Replace the gradient by the conjugate direction, with the gradient's sign.

    Like optax's other `scale_by` transformations it must be followed by a sign change:

        optax.chain(scale_by_cg("prp+"), optax.scale(-1), optax.scale_by_zoom_linesearch(20))

    The result always points uphill, so its negative descends. Pass `params` to `update` if the
    rule reads the step's length; without them the step is taken to be 1.

    Args:
        rule: as for `minimize`. Here "auto" is a rule of Hu and Wan's family, which suits any step.
    """
    function = unsearched_rule(rule)

    @modes.shielded
    def init(params: Any) -> ScaleByCGState:
        return ScaleByCGState(count=jnp.int32(0), carried=_initial(function, params, keeps_x=True))

    @modes.shielded
    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, ScaleByCGState]:
        old_x, g = flat(state.carried.last_params), state.carried.gradient("updates", updates)
        if not g:  # an empty group of `optax.partition`
            return updates, state._replace(count=optax.safe_increment(state.count))
        x = old_x if params is None else leaves_of("params", params, old_x)
        carried, found, finite = _update_direction(
            function, state.carried, g, x=x, length=None, nit=state.count
        )
        # A gradient that is not finite is passed on, so that it can be seen.
        uphill = vectors.select(finite, vectors.scale(-1, found.d), g)
        new = ScaleByCGState(count=optax.safe_increment(state.count), carried=carried)
        return tree_like(updates, vectors.cast_like(uphill, old_x)), new

    return optax.GradientTransformation(init, update)


def fixed_step(
    rule: Any, learning_rate: Any, max_step: Any
) -> optax.GradientTransformationExtraArgs:
    """Hu and Wan's step, `learning_rate * -g.d / d.d`: it descends wherever plain descent would."""
    function = unsearched_rule(rule)
    if not (callable(learning_rate) or isinstance(learning_rate, jax.Array)):
        learning_rate = checks.real("learning_rate", learning_rate)
        if not 0 <= learning_rate < float("inf"):
            raise ValueError(
                f"learning_rate must be finite, and not negative: got {learning_rate}."
            )

    @modes.shielded
    def init(params: Any) -> FixedStepState:
        carried = _initial(function, params, keeps_x=False)
        step = jnp.zeros((), vectors.scalar_dtype(leaves_of("params", params)))
        return FixedStepState(count=jnp.int32(0), last_step=step, carried=carried)

    @modes.shielded
    def update(
        updates: Any, state: Any, params: Any = None, **_: Any
    ) -> tuple[Any, FixedStepState]:
        if not (g := state.carried.gradient("updates", updates)):
            return updates, state._replace(count=optax.safe_increment(state.count))
        carried, found, finite = _update_direction(
            function, state.carried, g, x=(), length=state.last_step, nit=state.count
        )
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        share = jnp.where(found.d_d > 0, -found.slope / found.d_d, 0)
        step = jnp.where(finite & jnp.isfinite(share), rate * share, 0).astype(share.dtype)
        if max_step is not None:
            step = jnp.minimum(step, max_step / vectors.max_abs(found.d)).astype(step.dtype)
        moves = vectors.cast_like(vectors.scale(step, found.d), leaves_of("updates", updates))
        new = FixedStepState(
            count=optax.safe_increment(state.count), last_step=step, carried=carried
        )
        return tree_like(updates, moves), new

    return optax.GradientTransformationExtraArgs(init, update)
