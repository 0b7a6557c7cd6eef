"""A complex `abs` whose derivatives at zero are zero, in every release of JAX.

In JAX 0.12.2 the second is NaN, so one masked entry would spoil a whole Hessian-vector product.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg import _jax
from jaxcg._base import modes

modulus = _jax.Primitive("jaxcg_modulus")


def with_safe_modulus(jaxpr: Any) -> Any:
    """At every depth of a jaxpr, closed or open. One with no complex `abs` is returned itself."""
    if getattr(jaxpr, "jaxpr", jaxpr) is not jaxpr:
        inner = with_safe_modulus(jaxpr.jaxpr)
        return jaxpr if inner is jaxpr.jaxpr else jaxpr.replace(jaxpr=inner)
    equations = list(map(_equation, jaxpr.eqns))
    return jaxpr if _same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _equation(equation: Any) -> Any:
    if equation.primitive is lax.abs_p and equation.invars[0].aval.dtype.kind == "c":
        return equation.replace(primitive=modulus)
    params = {name: _parameter(value) for name, value in equation.params.items()}
    same = _same(params.values(), equation.params.values())
    return equation if same else equation.replace(params=params)


def _parameter(value: Any) -> Any:
    if type(value) is tuple:
        items = tuple(map(_parameter, value))
        return value if _same(items, value) else items
    return with_safe_modulus(value) if hasattr(value, "eqns") else value


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _guarded(z: jax.Array) -> jax.Array:
    zero = z == 0
    return jnp.where(zero, 0, lax.abs(jnp.where(zero, 1, z)))


@modes.shielded
def _differentiated(inputs: Any, tangents: Any) -> Any:
    return jax.jvp(_guarded, tuple(inputs), tuple(map(_jax.ad.instantiate_zeros, tangents)))


modulus.def_impl(lax.abs)
modulus.def_effectful_abstract_eval(lax.abs_p.abstract_eval)
_jax.ad.primitive_jvps[modulus] = _differentiated
_jax.batching.primitive_batchers[modulus] = lambda inputs, axes: (modulus.bind(*inputs), *axes)
_jax.mlir.register_lowering(modulus, _jax.mlir.lower_fun(lax.abs, multiple_results=False))
