"""Between the user's pytrees and the tuples of arrays that the solver works on."""

import dataclasses
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import checks
from jaxcg._base.vectors import Vector
from jaxcg._problem import foreign
from jaxcg._problem.bundles import Bundles

_NUMBERS = (int, float, complex, np.number)
_TOO_DEEP = 200  # derived: JAX spends up to five of Python's 1000 frames on a level


def is_array(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    return leaf.dtype.kind not in "OSUMm" if is_numpy else isinstance(leaf, jax.Array)


def is_single(given: Any) -> bool:
    return given is None or np.isscalar(given) or getattr(given, "ndim", None) == 0


@dataclasses.dataclass(frozen=True, eq=False)
class Skeleton:
    """A pytree less its data: the structure, and the leaves that cannot be traced."""

    treedef: Any
    static: tuple[Any, ...]  # None, which is never a leaf, where data goes

    @classmethod
    def of(
        cls, tree: Any, is_data: Callable[[Any], bool] = is_array
    ) -> tuple["Skeleton", tuple[Any, ...]]:
        leaves, treedef = jax.tree.flatten(tree)
        static = tuple(None if is_data(leaf) else leaf for leaf in leaves)
        data = tuple(leaf for leaf, kept in zip(leaves, static, strict=True) if kept is None)
        return cls(treedef, static), data

    def fill(self, data: Sequence[Any]) -> Any:
        rest = iter(data)
        return self.treedef.unflatten(next(rest) if leaf is None else leaf for leaf in self.static)

    def __hash__(self) -> int:
        return hash(len(self.static))  # static leaves need not be hashable

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Skeleton)
            and self.treedef == other.treedef
            and all(map(_same, self.static, other.static))
        )


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and (a == b) is True)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the unknowns sit in x0. Its other arrays are "frozen": passed on, never changed."""

    skeleton: Skeleton
    unknown: tuple[bool, ...]  # for each array
    bundles: Bundles | None = None

    @property
    def unbundled(self) -> "Layout":
        return dataclasses.replace(self, bundles=None) if self.bundles else self

    def separate(self, v: Sequence[Any]) -> Vector:
        """An array for each unknown leaf of x0."""
        return self.bundles.separate(v) if self.bundles else tuple(v)

    def separate_types(self, v: Vector) -> Vector:
        return self.bundles.separate_types(v) if self.bundles else v

    def join(self, leaves: Sequence[Any]) -> Vector:
        return self.bundles.join(leaves) if self.bundles else tuple(leaves)

    def build(self, x: Sequence[Any], frozen: Sequence[Any]) -> Any:
        """A pytree like x0."""
        sources = iter(frozen), iter(self.separate(x))
        return self.skeleton.fill([next(sources[flag]) for flag in self.unknown])

    def build_sparse(self, v: Sequence[Any]) -> Any:
        """A pytree like x0 with None at every leaf that is not an unknown, as for a gradient."""
        rest = iter(self.separate(v))
        return self.skeleton.treedef.unflatten(next(rest) if f else None for f in self._flags())

    def pick(self, name: str, tree: Any) -> list[Any]:
        """The parts of a pytree like x0 that belong to the unknowns."""
        try:
            parts = self.skeleton.treedef.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must have the structure of x0. {error}") from None
        return [part for part, flag in zip(parts, self._flags(), strict=True) if flag]

    def spread(self, name: str, prefix: Any) -> list[Any]:
        """As `pick`, but None or one number may stand for a whole subtree."""

        def parts(model: Any, given: Any) -> list[Any]:
            if is_single(given) or jax.tree_util.all_leaves([model]):
                return [given] * len(jax.tree.leaves(model))
            children, node = _open(model)
            pairs = zip(children, node.flatten_up_to(given), strict=True)
            return [part for pair in pairs for part in parts(*pair)]

        flags = list(self._flags())
        try:
            found = parts(self.skeleton.treedef.unflatten(flags), prefix)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} must have the structure of x0, or a number or None in place of any part "
                f"of it. {error}"
            ) from None
        return [part for part, flag in zip(found, flags, strict=True) if flag]

    def take(self, name: str, tree: Any, like: Vector) -> Vector:
        """A vector from a pytree like x0, such as a gradient, checked against `like`."""
        leaves = []
        for part, model in zip(self.pick(name, tree), self.separate_types(like), strict=True):
            try:
                leaf = jnp.asarray(part)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name} must hold an array where x0 does, not {part!r}."
                ) from None
            if leaf.shape != model.shape:
                raise ValueError(f"{name} has shape {leaf.shape} where x0 has {model.shape}.")
            leaves.append((leaf if model.dtype.kind == "c" else leaf.real).astype(model.dtype))
        return self.join(leaves)

    def _flags(self) -> Iterator[bool]:
        rest = iter(self.unknown)
        return (leaf is None and next(rest) for leaf in self.skeleton.static)


def split(
    x0: Any, *, promote: bool = True, bundle: bool = False
) -> tuple[Layout, Vector, tuple[Any, ...]]:
    """The layout, unknowns and frozen arrays of a starting point.

    With `promote`, lists of numbers become arrays and integers become floats. With `bundle`,
    many small leaves become a few arrays.
    """
    try:
        skeleton, arrays = Skeleton.of(_as_arrays(x0) if promote else x0)
    except RecursionError:
        raise ValueError(
            f"x0 is nested too deeply, or holds itself: the limit is {_TOO_DEEP - 1} levels."
        ) from None
    unknown = tuple(bool(jnp.issubdtype(array.dtype, jnp.inexact)) for array in arrays)
    x = tuple(_canonical(array) for array, flag in zip(arrays, unknown, strict=True) if flag)
    if not any(leaf.size for leaf in x):
        raise ValueError(f"x0 is empty: it holds no numbers to optimise. It is {x0!r:.200}.")
    frozen = tuple(array for array, flag in zip(arrays, unknown, strict=True) if not flag)
    layout = Layout(skeleton=skeleton, unknown=unknown, bundles=Bundles.of(x) if bundle else None)
    return layout, layout.join(x), frozen


def _canonical(array: Any) -> Any:
    """With the dtype that JAX will give it, and not weakly typed, which would compile twice."""
    if isinstance(array, jax.Array):
        return array.astype(array.dtype) if array.weak_type else array
    own = array.dtype if array.dtype.isnative else array.dtype.newbyteorder("=")
    widest = np.dtype(complex if own.kind == "c" else float)
    dtype = jax.dtypes.canonicalize_dtype(own if own.itemsize <= widest.itemsize else widest)
    return np.asarray(array, dtype)


def _as_arrays(tree: Any, in_model: bool = False, depth: int = 0) -> Any:
    if depth >= _TOO_DEEP:
        raise RecursionError
    if np.ma.is_masked(tree):
        raise ValueError("x0 has masked entries, which give no start. Fill them, with filled().")
    if is_array(tree):
        # In a model, an integer array is a counter or an index; elsewhere it is a lazy start.
        promote = tree.dtype.kind in "iu" if isinstance(tree.dtype, np.dtype) else False
        return tree.astype(float) if promote and not in_model else tree
    if isinstance(tree, _NUMBERS):
        return tree if isinstance(tree, bool) else np.asarray(tree * 1.0)
    if _nest_shape(tree):
        return _as_arrays(np.asarray(tree), in_model)
    equinox = sys.modules.get("equinox")
    if equinox is not None and isinstance(tree, equinox.Module):
        return tree  # by its convention only floating arrays are parameters
    if jax.tree_util.all_leaves([tree]):
        return _from_foreign(tree) if foreign.is_foreign(tree) else tree
    in_model |= not isinstance(tree, dict | list | tuple)
    children, node = _open(tree)
    return node.unflatten([_as_arrays(child, in_model, depth + 1) for child in children])


def _open(tree: Any) -> tuple[list[Any], Any]:
    """A node's children, and its structure without theirs."""
    return jax.tree.flatten(tree, is_leaf=lambda child: child is not tree)


def _from_foreign(leaf: Any) -> Any:
    array = foreign.as_array(leaf)
    if is_array(array):
        return _as_arrays(array)
    if array.dtype == object and any(map(foreign.is_number, array.flat)):
        other = next(item for item in array.flat if not foreign.is_number(item))
        checks.warn(
            f"x0 has an array that holds {other!r:.50} among its numbers, so none of them is "
            "solved for. Pass the numbers alone."
        )
    return array


def _nest_shape(tree: Any) -> tuple[int, ...] | None:
    """The shape of a plain list or tuple of numbers, or of a rectangular nest of them."""
    if isinstance(tree, _NUMBERS):
        return ()
    if type(tree) not in (list, tuple) or not tree or (first := _nest_shape(tree[0])) is None:
        return None
    return (len(tree), *first) if all(_nest_shape(item) == first for item in tree[1:]) else None
