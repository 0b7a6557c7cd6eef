"""A complex `abs` with which a smooth function, such as its square, keeps its curvature at zero.

JAX gives that as zero or NaN, and a residual is exactly zero wherever a fit is perfect.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg import _jax
from jaxcg._base import modes

modulus = _jax.Primitive("jaxcg_modulus")
# The modulus and z over it. A `custom_jvp` would lose its rule in the gradient of a `scan`.
_polar = _jax.Primitive("jaxcg_polar")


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


def _polar_form(z: jax.Array) -> list[jax.Array]:
    size = lax.abs(z)
    return [size, _over(z, jnp.where(size == 0, 1, size))]


def _over(z: jax.Array, size: jax.Array) -> jax.Array:
    return lax.complex(z.real / size, z.imag / size)


def _along(unit: jax.Array, change: jax.Array) -> jax.Array:
    return unit.real * change.real + unit.imag * change.imag


@modes.shielded
def _slope(inputs: Any, tangents: Any) -> Any:
    size, unit = _polar.bind(*inputs)
    return size, _along(unit, _jax.ad.instantiate_zeros(*tangents))


@modes.shielded
def _curvature(inputs: Any, tangents: Any) -> Any:
    """Just beside a zero. The distance is derived: a kink's curvature there can be squared."""
    (z,), change = inputs, _jax.ad.instantiate_zeros(*tangents)
    size, unit = _polar_form(z + jnp.where(z == 0, float(jnp.finfo(z.dtype).tiny) ** 0.25, 0))
    radial = _along(unit, change)
    return [size, unit], [radial, _over(change - unit * radial, size)]


modulus.def_impl(lax.abs)
modulus.def_effectful_abstract_eval(lax.abs_p.abstract_eval)
_jax.ad.primitive_jvps[modulus] = _slope
_jax.batching.primitive_batchers[modulus] = lambda inputs, axes: (modulus.bind(*inputs), *axes)
_jax.mlir.register_lowering(modulus, _jax.mlir.lower_fun(lax.abs, multiple_results=False))

_polar.multiple_results = True
_polar.def_impl(_polar_form)
_polar.def_abstract_eval(lambda z: [lax.abs_p.abstract_eval(z)[0], z])
_jax.ad.primitive_jvps[_polar] = _curvature
_jax.batching.primitive_batchers[_polar] = lambda inputs, axes: (_polar.bind(*inputs), [*axes] * 2)
_jax.mlir.register_lowering(_polar, _jax.mlir.lower_fun(_polar_form))
