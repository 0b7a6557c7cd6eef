"""Many small leaves as one array of each dtype, so that the solver does not grow with them."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks, vectors, xla
from jaxcg._base.vectors import Vector

# All tuned.
_SMALL, _MANY = 4096, 32  # leaves of up to so many entries are bundled, if there are more than this
_FAN = 32  # the parts that one operation cuts or joins

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Bundles:
    """The solver's vector holds the large leaves as they are, and then the bundles."""

    types: tuple[tuple[Shape, np.dtype], ...]  # of the user's leaves
    alone: tuple[int, ...]
    members: tuple[tuple[int, ...], ...]  # of each bundle, with those of one shape side by side

    @classmethod
    def of(cls, leaves: Vector) -> "Bundles | None":
        if len(leaves) <= _MANY or vectors.is_sharded(leaves) or vectors.is_in_mesh():
            return None
        return _plan(tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def combine(self, parts: Sequence[Any], join: Callable[[list[Any], list[Shape]], Any]) -> Any:
        """From a part for each leaf. `join` gets a bundle's parts, and its leaves' shapes."""
        joined = (join([parts[i] for i in m], [self.types[i][0] for i in m]) for m in self.members)
        return (*(parts[i] for i in self.alone), *joined)

    def join(self, leaves: Sequence[Any]) -> Vector:
        return self.combine(leaves, lambda parts, _: concatenate(parts))

    def separate(self, v: Sequence[Any]) -> Vector:
        """The reverse of `join`. A batch may have axes in front."""
        leaves = dict(zip(self.alone, v, strict=False))
        for members, bundle in zip(self.members, v[len(self.alone) :], strict=True):
            parts = _cut(bundle, [self.types[i][0] for i in members])
            leaves.update(zip(members, parts, strict=True))
        return tuple(leaves[i] for i in range(len(leaves)))

    def separate_types(self, v: Sequence[Any]) -> Vector:
        return self.separate([jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in v])


@functools.lru_cache(maxsize=8)
def _plan(types: tuple[tuple[Shape, np.dtype], ...]) -> Bundles | None:
    alone: list[int] = []
    alike: dict[np.dtype, list[int]] = collections.defaultdict(list)
    for index, (shape, dtype) in enumerate(types):
        (alike[dtype] if 0 < math.prod(shape) <= _SMALL else alone).append(index)
    if len(types) - len(alone) <= _MANY:
        return None
    members = tuple(tuple(sorted(group, key=lambda i: types[i][0])) for group in alike.values())
    return Bundles(types=types, alone=tuple(alone), members=members)


def concatenate(parts: Sequence[Any]) -> Any:
    """Flattened. Concrete parts go by the host, where nothing is compiled."""
    if not checks.is_traced(parts):
        joined = np.concatenate([np.ravel(part) for part in jax.device_get(list(parts))])
        return _placed(joined, like=parts[0])
    parts = [jnp.ravel(part) for part in parts]
    while len(parts) > 1:
        parts = [jnp.concatenate(xla.unfused(group)) for group in _batches(parts, _FAN)]
    return parts[0]


def _cut(bundle: Any, shapes: Sequence[Shape]) -> list[Any]:
    batch, sizes = bundle.shape[:-1], list(map(math.prod, shapes))
    if isinstance(bundle, jax.ShapeDtypeStruct):
        return [jax.ShapeDtypeStruct((*batch, *shape), bundle.dtype) for shape in shapes]
    on_host = not (checks.is_traced(bundle) or vectors.is_sharded((bundle,)))
    if on_host:
        flat = np.split(np.asarray(bundle), np.cumsum(sizes[:-1]), -1)
    else:
        runs = [list(run) for _, run in itertools.groupby(sizes)]
        flat = xla.not_inlined(functools.partial(_in_steps, groups=runs), bundle)
    parts = [part.reshape((*batch, *shape)) for part, shape in zip(flat, shapes, strict=True)]
    return _placed(parts, like=bundle) if on_host else parts


def _in_steps(array: jax.Array, groups: Sequence[Sequence[int]]) -> list[jax.Array]:
    """Cut into groups, each of one size, and those again. Equal cuts are compiled only once."""
    pieces = xla.unfused(jax.lax.split(array, list(map(sum, groups)), array.ndim - 1))
    parts: list[jax.Array] = []
    for piece, sizes in zip(pieces, groups, strict=True):
        length = 1
        while length * _FAN < len(sizes):
            length *= _FAN
        parts += _in_steps(piece, _batches(sizes, length)) if len(sizes) > 1 else [piece]
    return parts


def _batches(items: Sequence[Any], length: int) -> list[Sequence[Any]]:
    return [items[start : start + length] for start in range(0, len(items), length)]


def _placed(arrays: Any, *, like: Any) -> Any:
    if not isinstance(like, jax.Array):
        return arrays
    with jax.ensure_compile_time_eval():
        return jax.device_put(arrays, like.sharding if like.committed else None)
