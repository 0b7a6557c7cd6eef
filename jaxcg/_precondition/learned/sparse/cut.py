"""Cut a traced objective into f(x) = F(Z) and Z = G(x), where its elements read their variables.

G is all that leads up to a gather, and all that only moves entries about. So in Z the Hessian is
block diagonal, with a block for each element, whatever the degrees of the graph. That is a guess
from the operations' names, which `elements.py` checks with a random product.

A sum over the elements that f goes on to use nonlinearly, such as a volume or a mean, would couple
them all. It is a global, and is held fixed. Its curvature is added as a term of low rank.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg import _jax
from jaxcg._base.vectors import Vector
from jaxcg._precondition.learned.grids import Grid
from jaxcg._problem.objective import Objective

_MANY = 32  # derived: entries, which is more than the 27 nodes of the largest common element

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_MOVES = {
    *("gather", "scatter", "slice", "dynamic_slice", "dynamic_update_slice", "split", "unstack"),
    *("concatenate", "stack", "pad", "reshape", "squeeze", "transpose", "rev", "tile", "copy"),
    *("broadcast_in_dim", "convert_element_type", "select_n"),
}
_SUMS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "dot_general"}
_LINEAR = {*_MOVES, "add", "add_any", "sub", "neg", "reduce_sum"}
_BILINEAR = {"mul", "dot_general"}
_BROADCASTS = {"add", "sub", "mul", "div", "pow", "max", "min", "atan2"}
_DENSE = {"fft", "conv_general_dilated", "cumsum", "cumprod", "dot_general"}

Slot = int  # numbers a value of the trace, once its calls have been inlined


class Step(NamedTuple):
    equation: Any
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


class Tape:
    """The steps that the objective's value depends on, with no calls among them."""

    def __init__(self, closed: Any, leaves: int) -> None:
        self.types: list[Any] = []
        self.constants: dict[Slot, Any] = {}
        self.inputs = [self._new(v.aval) for v in closed.jaxpr.invars]
        self.x, steps = self.inputs[-leaves:], list[Step]()
        self.value = self._inline(closed, self.inputs, steps)[0]
        self.steps = ancestors(steps, {self.value})
        self.moving = set(self.x)  # what has a derivative in x
        for step in self.steps:
            if self.read_by(step) and step.name != "stop_gradient":
                kinds = ((slot, self.types[slot].dtype) for slot in step.outputs)
                self.moving |= {slot for slot, t in kinds if jnp.issubdtype(t, jnp.inexact)}

    def read_by(self, step: Step) -> list[Slot]:
        """Its inputs that move with x."""
        return [slot for slot in step.inputs if slot in self.moving]

    def size(self, slot: Slot) -> int:
        return math.prod(self.types[slot].shape)

    def evaluate(self, objective: Objective, x: Vector) -> dict[Slot, Any]:
        """Every value. The compiler drops those that are not read."""
        inputs = (*objective.fun.data, *objective.carry, *x)
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for step in self.steps:
            values.update(zip(step.outputs, apply(step, map(values.get, step.inputs)), strict=True))
        return values

    def _new(self, kind: Any, *value: Any) -> Slot:
        self.constants.update((len(self.types), v) for v in value)
        self.types.append(kind)
        return len(self.types) - 1

    def _inline(self, closed: Any, inputs: Sequence[Slot], steps: list[Step]) -> list[Slot]:
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for v, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[v] = self._new(v.aval, value)

        def read(atoms: Any) -> list[Slot]:
            return [self._new(v.aval, v.val) if _jax.is_literal(v) else slots[v] for v in atoms]

        for equation in jaxpr.eqns:
            given = read(equation.invars)
            if body := _CALLS.get(equation.primitive.name):
                made = self._inline(equation.params[body], given, steps)
            else:
                made = [self._new(v.aval) for v in equation.outvars]
                steps.append(Step(equation, tuple(given), tuple(made)))
            slots.update(zip(equation.outvars, made, strict=True))
        return read(jaxpr.outvars)


def apply(step: Step, inputs: Iterable[Any]) -> Sequence[Any]:
    found = _jax.bind(step.equation, *inputs)
    return found if step.equation.primitive.multiple_results else [found]


def ancestors(steps: Sequence[Step], slots: set[Slot], ends: Any = ()) -> list[Step]:
    """The steps that lead up to these values, but not those that make the values `ends`."""
    needed, found = set(slots), []
    for step in reversed(steps):
        if any(slot in needed and slot not in ends for slot in step.outputs):
            needed.update(step.inputs)
            found.append(step)
    return found[::-1]


class Piece(NamedTuple):
    """An array of Z. Where its reader broadcasts it along a long axis, each copy counts."""

    slot: Slot
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Cut:
    tape: Tape
    before: list[Step]  # G
    after: list[Step]  # F
    pieces: list[Piece]
    sums: set[Slot]  # over many entries, into a few
    globals: list[Slot]  # those of them in F on which f does not depend linearly
    gathers: bool  # there are index arrays, and not only the slices of a stencil

    @property
    def size(self) -> int:
        """Of Z."""
        return sum(math.prod(piece.shape) for piece in self.pieces)

    @property
    def global_size(self) -> int:
        return sum(map(self.tape.size, self.globals))

    def gathered(self, values: dict[Slot, Any], x: Vector) -> list[jax.Array]:
        """Z, given the `values` of the tape at some point. Any sum within G is held fixed."""
        values = values | dict(zip(self.tape.x, x, strict=True))
        for step in self.before:
            if step.outputs[0] not in self.sums:
                self._update(values, step, map(values.get, step.inputs))
        return [jnp.broadcast_to(values[slot], shape) for slot, shape in self.pieces]

    def outer(
        self, values: dict[Slot, Any], z: Sequence[Any], held: Sequence[Any], *, cuts: bool
    ) -> tuple[jax.Array, list[jax.Array]]:
        """F and the globals. With `cuts` they are replaced by `held`, and otherwise moved by it."""
        values, pieces = dict(values), dict(zip(self.pieces, z, strict=True))
        given, found = dict(zip(self.globals, held, strict=True)), {}
        for step in self.after:
            own = ((s, _piece(self.tape, step, s)) for s in step.inputs)
            self._update(values, step, (pieces.get(piece, values[s]) for s, piece in own))
            if (slot := step.outputs[0]) in given:
                found[slot] = values[slot]
                values[slot] = given[slot] if cuts else found[slot] + given[slot]
        return values[self.tape.value], [found[slot] for slot in self.globals]

    def _update(self, values: dict[Slot, Any], step: Step, inputs: Iterable[Any]) -> None:
        made = zip(step.outputs, apply(step, inputs), strict=True)
        values.update((slot, value) for slot, value in made if slot in self.tape.moving)


def cut_of(objective: Objective, x: Vector) -> Cut | None:
    """None if f couples its variables densely, or does not depend on them."""
    trace = objective.fun.trace
    if "cut" not in trace.facts:
        trace.facts["cut"] = _cut(Tape(trace.jaxpr, len(x)))
    return trace.facts["cut"]


def _cut(tape: Tape) -> Cut | None:
    steps = [step for step in tape.steps if tape.moving.intersection(step.outputs)]
    sums = {step.outputs[0] for step in steps if _is_sum(tape, step)}
    sources, gathers = _sources(tape, steps, sums)
    early = {*tape.x, *(slot for step in ancestors(steps, sources, sums) for slot in step.outputs)}
    early |= sources
    before, after = list[Step](), list[Step]()
    for step in steps:
        if step.name in _MOVES and early.issuperset(tape.read_by(step)):
            early.update(step.outputs)
        (after if early.isdisjoint(step.outputs) else before).append(step)
    pieces = [_piece(tape, step, s) for step in after for s in tape.read_by(step) if s in early]
    if not pieces or any(_is_dense(tape, s) for s in steps if s.outputs[0] not in sums):
        return None
    curved = {slot for step in after if not _is_linear(tape, step) for slot in step.inputs}
    used = (step.outputs[0] for step in ancestors(after, curved))
    globals_ = [slot for slot in used if slot in sums]
    return Cut(tape, before, after, list(dict.fromkeys(pieces)), sums, globals_, gathers)


def _sources(tape: Tape, steps: list[Step], sums: set[Slot]) -> tuple[set[Slot], bool]:
    """The arrays that are spread over the elements, and whether any is so by a gather.

    Once gathered entries have been combined, a further gather belongs to the element itself.
    """
    sources, gathered, combined = set[Slot](), set[Slot](), set(sums)
    for step in steps:
        read, out = tape.read_by(step), step.outputs[0]
        fresh = [slot for slot in read if slot not in gathered and slot not in combined]
        if step.name == "gather":
            many = math.prod(tape.types[step.inputs[1]].shape[:-1]) >= _MANY
            if many and combined.isdisjoint(read):
                sources.update(read)
                gathered.add(out)
        else:
            sources.update(slot for slot in fresh if _is_spread(tape, step, slot))
        if gathered.intersection(read):
            gathered.update(step.outputs)
        if combined.intersection(read) and tape.size(out) < _MANY:
            combined.update(step.outputs)
        elif gathered.intersection(read):
            alone = len(set(read)) == 1 and tape.size(out) >= tape.size(read[0])
            if combined.intersection(read) or not (alone or step.name in _MOVES):
                combined.update(step.outputs)
    return sources, bool(gathered)


def _is_spread(tape: Tape, step: Step, slot: Slot) -> bool:
    """Whether the step repeats this input along a long axis."""
    own, out = (tape.types[s].shape for s in (slot, step.outputs[0]))
    repeats = step.name == "broadcast_in_dim" or step.name in _BROADCASTS
    return repeats and len(Grid.long_axes(out)) > len(Grid.long_axes(own))


def _piece(tape: Tape, step: Step, slot: Slot) -> Piece:
    shape, out = (getattr(tape.types[s], "shape", ()) for s in (slot, step.outputs[0]))
    if step.name in _BROADCASTS and _is_spread(tape, step, slot):
        long = Grid.long_axes(out)
        shape = tuple(out[i] if i in long else n for i, n in enumerate(shape or (1,) * len(out)))
    return Piece(slot, shape)


def _is_sum(tape: Tape, step: Step) -> bool:
    most, out = max(map(tape.size, tape.read_by(step))), tape.size(step.outputs[0])
    return step.name in _SUMS and out < _MANY and most >= _MANY * out


def _is_linear(tape: Tape, step: Step) -> bool:
    read = tape.read_by(step)
    scales = step.name in _BILINEAR or (step.name == "div" and step.inputs[1] not in read)
    return step.name in _LINEAR or (scales and len(read) == 1)


def _is_dense(tape: Tape, step: Step) -> bool:
    """Whether it mixes many entries into each of many results."""
    if step.name == "dot_general":
        (contracted, _), _ = step.equation.params["dimension_numbers"]
        shape = tape.types[step.inputs[0]].shape
        return math.prod(shape[axis] for axis in contracted) >= _MANY
    return step.name in _DENSE and tape.size(step.outputs[0]) >= _MANY
