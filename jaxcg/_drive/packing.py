"""Call a program from the host, with its scalars in one array for each dtype.

A state has about a hundred scalars, and each array that enters or leaves a program costs
microseconds. So between programs the scalar fields of records are NumPy's, which also lets the host
read them for nothing. An array that a function only hands on does not go through the program, which
would copy it.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _jax
from jaxcg._base import fusion

_SCALARS = np.bool_, np.int32, np.float32, np.float64
_CODES = {kind: code for code, kind in enumerate(_SCALARS)}
_FEW = 4  # tuned on solves of 100 unknowns: fewer scalars do not repay a kernel that joins them


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class _Layout:
    """Where each leaf of a result is, among the inputs, its arrays and its scalars, end to end."""

    structure: Any
    sources: list[int]


def signature(leaves: list[Any]) -> Hashable:
    """What the leaves of a program's arguments must have in common: which are packed, and how."""
    return jax.enable_x64.value, *map(_CODES.get, map(type, leaves))


class Program:
    """A function, compiled for arguments with the structure and `signature` of `args`."""

    def __init__(self, function: Callable[..., Any], name: str, args: Any, *, donate: bool) -> None:
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(args)
        first, second, *_ = (*(child.num_leaves for child in self._structure.children()), 0)
        kinds = [kind for kind in _SCALARS if jax.dtypes.canonicalize_dtype(kind) == kind]
        self._groups = {k: [i for i, v in enumerate(leaves) if type(v) is k] for k in kinds}
        arrays = [i for i, leaf in enumerate(leaves) if type(leaf) not in kinds]
        self._donated = [i for i in arrays if donate and first <= i < first + second]
        self._others = [i for i in arrays if i not in self._donated]

        def traced(*inputs: Any) -> Any:
            return self._traced(function, *inputs)

        traced.__name__ = name
        self._compiled = jax.jit(traced, donate_argnums=1)

    def __call__(self, leaves: list[Any]) -> Any:
        packed = [np.array([leaves[i] for i in own], kind) for kind, own in self._groups.items()]
        donated, others = ([leaves[i] for i in own] for own in (self._donated, self._others))
        arrays, scalars, layout = self._compiled(packed, donated, others)
        for array in scalars:  # or a GPU would be waited for once for each
            array.copy_to_host_async()
        found = [*leaves, *arrays, *itertools.chain(*(np.asarray(v).flat for v in scalars))]
        return layout.structure.unflatten([found[i] for i in layout.sources])

    def _traced(self, function: Any, packed: list[Any], donated: Any, others: Any) -> Any:
        given = dict(zip((*self._donated, *self._others), (*donated, *others), strict=True))
        types = dict(given)
        for kind, own in self._groups.items():
            types |= dict.fromkeys(own, jax.ShapeDtypeStruct((), kind))
        # It is traced on bare leaves, since JAX's global caches would keep our traces alive.
        trace = jax.make_jaxpr(
            lambda *v: function(*self._structure.unflatten(v)), return_shape=True
        )
        closed, shapes = trace(*(types[i] for i in range(len(types))))
        place_of = {id(v): i for i, v in enumerate(closed.jaxpr.invars)}

        def inputs_of(equations: Any) -> set[int | None]:
            return {place_of.get(id(v)) for equation in equations for v in equation.invars}

        read = inputs_of(closed.eqns) | {place_of.get(id(v)) for v in closed.jaxpr.outvars}
        for array, own in zip(packed, self._groups.values(), strict=True):
            given |= {
                i: jax.lax.index_in_dim(array, at, 0, False)
                for at, i in enumerate(own)
                if i in read
            }
        # Each scalar that a loop reads would otherwise be taken from its array by its own kernel.
        looped = inputs_of(e for e in closed.eqns if e.primitive.name in ("while", "cond"))
        places = [i for i in itertools.chain(*self._groups.values()) if i in looped]
        given.update(zip(places, fusion.together([given[i] for i in places]), strict=True))
        results = _jax.eval_jaxpr(closed.jaxpr, closed.consts, *map(given.get, range(len(types))))
        return self._packed(shapes, results, [place_of.get(id(v)) for v in closed.jaxpr.outvars])

    def _packed(self, shapes: Any, results: list[Any], inputs: list[Any]) -> Any:
        """The arrays and scalars to return. `inputs` tells the results that are only handed on."""
        paths, structure = jax.tree.flatten_with_path(shapes)
        scalars, sources = set(itertools.chain(*self._groups.values())), {}
        groups: dict[Any, list[int]] = {kind: [] for kind in (None, *_SCALARS)}
        for i, (path, shape) in enumerate(paths):
            kind = _scalar_type(path, shape)
            if inputs[i] in (scalars if kind else self._others):
                sources[i] = inputs[i]
            else:
                groups[kind].append(i)
        sources |= zip(
            itertools.chain(*groups.values()), itertools.count(self._structure.num_leaves)
        )
        arrays, *alike = ([results[i] for i in own] for own in groups.values())
        joined = [v for own in alike for v in (own if len(own) < _FEW else [jnp.stack(own)])]
        return arrays, joined, _Layout(structure, [sources[i] for i in range(len(paths))])


def _scalar_type(path: Any, shape: Any) -> type | None:
    """Of a record's field. A leaf of x or aux is in a plain tuple, and stays on its device."""
    named = bool(path) and isinstance(path[-1], jax.tree_util.GetAttrKey)
    return shape.dtype.type if named and not shape.shape and shape.dtype.type in _SCALARS else None
