"""Arithmetic on vectors held as tuples of arrays.

Each leaf keeps its dtype and sharding. Products are written as multiply-and-sum: unlike `vdot`
that shards on any mesh, and it cannot fall to TF32.
"""

import functools
import math
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._base import fusion, xla

Vector = tuple[jax.Array, ...]


def working_dtype(dtype: Any) -> np.dtype:
    """Half precision is too narrow for gradients, directions and their products."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float32) if dtype.itemsize < 4 else dtype


def scalar_dtype(v: Vector) -> np.dtype:
    """The real dtype in which products of `v` come out."""
    wide = any(leaf.dtype in (np.float64, np.complex128) for leaf in v)
    return np.dtype(np.float64 if wide else np.float32)


def epsilon(v: Iterable[Any]) -> float:
    """The rounding unit of the narrowest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in v)


def is_double(eps: float) -> bool:
    return eps <= float(np.finfo(np.float64).eps)


def is_half(eps: float) -> bool:
    return eps > float(np.finfo(np.float32).eps)


def at_least_single(eps: float) -> float:
    """The rounding unit by which to judge "for ever". Half precision's makes wells seem endless."""
    return min(eps, float(np.finfo(np.float32).eps))


def is_sharded(v: Vector) -> bool:
    """Within `shard_map` a device has the whole of its own vector."""

    def devices(mesh: Any) -> int:
        return mesh.size // math.prod(mesh.shape[name] for name in mesh.manual_axes)

    return any(devices(jax.typeof(leaf).sharding.mesh) > 1 for leaf in v)


def is_in_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def size(v: Vector) -> int:
    """The number of real unknowns."""
    return sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in v)


def nbytes(v: Vector) -> int:
    """Of one such vector, in the dtype of its products."""
    return size(v) * scalar_dtype(v).itemsize


def widen(v: Vector) -> Vector:
    return tuple(leaf.astype(working_dtype(leaf.dtype)) for leaf in v)


def cast_like(v: Vector, like: Vector) -> Vector:
    return tuple(leaf.astype(model.dtype) for leaf, model in zip(v, like, strict=True))


def placed_like(value: Any, model: Any) -> Any:
    """A host value with the dtype and placement of `model`, so that nothing compiles again."""
    value = np.array(value, model.dtype)
    if isinstance(model, np.generic):
        return value[()]
    if not model.committed:
        return jax.device_put(value)
    return jax.make_array_from_callback(value.shape, model.sharding, lambda at: value[at].copy())


def conjugate(v: Vector) -> Vector:
    return tuple(jnp.conj(leaf) if leaf.dtype.kind == "c" else leaf for leaf in v)


def real_parts(v: Vector) -> Vector:
    """Each complex leaf as two real ones."""
    return tuple(p for a in v for p in ((a.real, a.imag) if a.dtype.kind == "c" else (a,)))


def from_real_parts(parts: Vector, like: Vector) -> Vector:
    rest = iter(parts)
    return tuple(
        lax.complex(next(rest), next(rest)) if a.dtype.kind == "c" else next(rest) for a in like
    )


def join(v: Vector) -> jax.Array:
    """All the real entries in one array. A complex number's two parts stay side by side."""
    parts = (jnp.stack([a.real, a.imag], -1) if a.dtype.kind == "c" else a for a in v)
    return jnp.concatenate([part.ravel().astype(scalar_dtype(v)) for part in parts])


def split_like(joined: jax.Array, like: Vector) -> Vector:
    """The reverse of `join`."""

    def leaf(entries: jax.Array, model: jax.Array) -> jax.Array:
        if model.dtype.kind != "c":
            return entries.reshape(model.shape).astype(model.dtype)
        pairs = entries.reshape(*model.shape, 2).astype(jnp.finfo(model.dtype).dtype)
        return lax.complex(pairs[..., 0], pairs[..., 1])

    return tuple(map(leaf, lax.split(joined, [size((model,)) for model in like]), like))


def zeros_like(v: Vector) -> Vector:
    """Zeros in the working dtype, sharded as `v` is."""
    return tuple(map(xla.sharded_zeros, widen(v)))


def zero_where(mask: Vector, v: Vector) -> Vector:
    return tuple(jnp.where(m, 0, leaf) for m, leaf in zip(mask, v, strict=True))


def real_product(a: jax.Array, b: jax.Array) -> jax.Array:
    return a.real * b.real + a.imag * b.imag if a.dtype.kind == "c" else lax.mul(a, b)


def total(parts: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, parts)


def products(a: Vector, b: Vector) -> Vector:
    """The terms of the real inner product."""
    return tuple(real_product(u, v) for u, v in zip(a, b, strict=True))


def sums(*terms: Vector) -> list[jax.Array]:
    """The sum of each real vector, in one pass over whatever they are computed from."""
    each_leaf = (fusion.sums(leaves) for leaves in zip(*terms, strict=True))
    return [total(parts) for parts in zip(*each_leaf, strict=True)]


def dots(*pairs: tuple[Vector, Vector]) -> list[jax.Array]:
    """Real inner products, in one pass."""
    return sums(*(products(a, b) for a, b in pairs))


def dot(a: Vector, b: Vector) -> jax.Array:
    return dots((a, b))[0]


def matrix_times(matrix: jax.Array, v: jax.Array) -> jax.Array:
    return jnp.dot(matrix, v, precision=lax.Precision.HIGHEST)  # the default may be TF32


def scale(factor: Any, v: Vector) -> Vector:
    """`factor * v`, each leaf in its own dtype."""
    factors = {dtype: jnp.asarray(factor).astype(dtype) for dtype in {leaf.dtype for leaf in v}}
    return tuple(lax.mul(factors[leaf.dtype], leaf) for leaf in v)


def times(factors: Any, v: Vector) -> Vector:
    """Entry by entry. With no factors, `v` itself."""
    return tuple(map(jnp.multiply, factors, v)) if factors else v


def add(a: Vector, b: Vector) -> Vector:
    return tuple(map(lax.add, a, b))


def subtract(a: Vector, b: Vector) -> Vector:
    return tuple(map(lax.sub, a, b))


def move(x: Vector, step: Any, d: Vector) -> Vector:
    """`x + step * d`, in the dtypes of `x`."""
    return cast_like(add(widen(x), scale(step, d)), x)


def select(flag: Any, chosen: Any, otherwise: Any) -> Any:
    """`where` with one flag, over two pytrees of the same types."""
    return jax.tree.map(lambda a, b: a if a is b else lax.select(flag, a, b), chosen, otherwise)


def maxima(*vs: Iterable[jax.Array]) -> list[jax.Array]:
    """The largest magnitude in each of several expressions, joined as `fusion.maxima` allows."""
    each_leaf = (
        fusion.maxima([abs(leaf) for leaf in widen(leaves)]) for leaves in zip(*vs, strict=True)
    )
    return [functools.reduce(jnp.maximum, parts) for parts in zip(*each_leaf, strict=True)]


def max_abs(v: Iterable[jax.Array]) -> jax.Array:
    return maxima(v)[0]


def norm(v: Vector, order: float = 2) -> jax.Array:
    """The p-norm, free of overflow and underflow. At a negative order the least entry leads."""
    largest = max_abs(v) if order > 0 else 1 / max_abs(tuple(1 / abs(leaf) for leaf in v))
    if abs(order) == math.inf:
        return largest
    unit = jnp.where(largest > 0, largest, 1)
    powers = (jnp.sum((abs(leaf) / unit) ** order) for leaf in widen(v))
    return unit * total(powers) ** (1 / order)
