"""What the defaults mean: the rule "auto", and a search, memory or preconditioner not given."""

import dataclasses
import math
from typing import Any, NamedTuple

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.setup import Method, Setup
from jaxcg._precondition.base import Fixed, Identity, Preconditioner
from jaxcg._precondition.learned import banded, multilevel
from jaxcg._precondition.learned.grids import Grid
from jaxcg._precondition.quasi_newton import Capacity, QuasiNewton
from jaxcg._precondition.rescalable import Rescalable
from jaxcg._problem.domains.base import Domain
from jaxcg._problem.domains.l1 import L1
from jaxcg._problem.inspection import gradient_flops, shapes_as_used
from jaxcg._problem.objective import Objective
from jaxcg.line_search import StrongWolfe
from jaxcg.line_search import _names as searches
from jaxcg.line_search._base import LineSearch, Searcher
from jaxcg.rules import _table as table
from jaxcg.rules import periodic_restart
from jaxcg.rules._iterate import Direction, Iterate, Rule, initial_state

_QUASI_NEWTON_SEARCH = StrongWolfe(c2=0.9)  # cited: Nocedal and Wright 2006, section 3.1
_ADDED_MEMORY_SEARCH = StrongWolfe(c2=0.9, probe=False)  # tuned: probes save no work on long runs
_PLAIN_SEARCH = StrongWolfe(c2=0.4)  # cited: SciPy's CG

# It descends whatever the step. On noisy gradients beta stays near 1, so old ones must be dropped.
_UNSEARCHED = periodic_restart("hu-wan", 10)  # tuned

# Memory, all tuned.
SMALL = 64  # up to so many unknowns a run starts with dense memory, and can take the whole Hessian
_DENSE = 256  # up to so many a slow run gains by it, however cheap its objective
_FLOPS_PER_ENTRY = 4  # more entries of its matrices must each be matched by so many of a gradient's
_FLOPS_PER_PAIR = 40  # and so must each entry of x, for each limited-memory pair
_FEWEST_PAIRS, _MOST_PAIRS = 10, 30
_COPIES = 5  # of the memory's two arrays at XLA's peak, from before and after a step
# These are measured: the square matrices at XLA's peak under vmap, at 64 unknowns.
_RESCALED_COPIES = 15  # of a run with dense memory that measures its Hessian
_HESSIAN_COPIES = 7  # of another run that takes the whole Hessian
_HOST_FLOPS = 1e5  # what a call from Python counts as

# All tuned. On a tiny problem, taking up help takes as long as hundreds of plain passes.
_TINY_PASS, _PASS_FLOPS = 1e4, 20  # flops of such a pass, and the solver's own for each unknown
_TINY_RUN = 200  # gradients


class Budget(NamedTuple):
    """For the help beyond a scaling, which takes two vectors at most."""

    size: float  # in bytes
    width: int  # of a band


# All tuned. A program must provide for the widest band whether or not it meets one, and a state
# that the caller holds is copied at each step.
_ON_HOST = Budget(size=256e6, width=32)
IN_PROGRAM = Budget(size=256e6, width=8)
_HELD = Budget(size=16e6, width=2)


def held_budget(lanes: int) -> Budget:
    return _HELD._replace(size=min(_HELD.size, _ON_HOST.size / lanes))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Room:
    """The help that a run may take up."""

    scales: bool = False  # a diagonal, which the next two need as well
    grids: multilevel.Shapes = ()
    width: int = 0
    memory: Capacity = 0
    grows: bool = False  # each part is allocated when it is taken up, and to its own size


class Choice(NamedTuple):
    method: Method
    preconditioner: Preconditioner


@dataclasses.dataclass(frozen=True)
class _QuasiNewtonRule:
    """What dk comes to in the memory's metric, less its truncation and its rounding."""

    replaces: Rule | None = None  # whose state it keeps, so that a run can change over

    def init(self, it: Iterate) -> Any:
        return self.replaces and initial_state(self.replaces, it)

    def __call__(self, it: Iterate) -> Direction:
        return Direction(state=it.state)


def choose(
    *,
    rule: Any,
    line_search: Any,
    max_trials: int | None,
    memory: Capacity | None,
    preconditioner: Preconditioner,
    learn: bool | None,
    domain: Domain,
    x: Vector,
    eps: float,
    objective: Objective | None,
    may_probe: bool,
    may_interpolate: bool,
) -> Choice:
    """Settle what the user left open."""
    function = table.get(rule)
    automatic, plain = function is table.AUTO.rule, isinstance(preconditioner, Identity)
    open_memory = memory is None and automatic and plain and not vectors.is_sharded(x)
    memory = "all" if open_memory and vectors.size(x) <= SMALL else memory or 0
    search = _limited(_search(function, line_search, memory), max_trials)
    if learn and not search.reads_values:
        raise ValueError(
            "A fixed step's constants hold only in the plain metric, so it cannot be used with "
            'preconditioner="auto". Choose a line search.'
        )
    # Half precision's products are too rough to learn from, or to interpolate between.
    helps = automatic and memory != "all" and search.reads_values and not vectors.is_half(eps)
    rescales = (
        memory == "all" and objective is not None and learn is not False and search.reads_values
    )
    straight = isinstance(preconditioner, Fixed) and not memory and type(domain) is Domain
    flops = _flops(objective)
    learns = helps and plain if learn is None else learn and not rescales
    added = _memory(x, flops, _ON_HOST.size) if helps and open_memory else 0
    method = Method(
        rule=_QuasiNewtonRule() if automatic and memory else function,
        search=search,
        eps=eps,
        interpolates=may_interpolate and helps and line_search is None and straight,
        probes=may_probe and search.probes > 0,
        reads_values=search.reads_values,
        learns=learns,
        rescales=rescales,
        adds_memory=bool(added),
        dense=not vectors.is_sharded(x) and (vectors.size(x) <= SMALL or added == "all"),
        # Each zero that an L1 run crosses restarts it, so a narrow valley may defeat its own steps.
        steps_when_slow=rescales or (isinstance(domain.flat, L1) and learns),
        takes_newton=(automatic and search.reads_values) or rescales or bool(learn),
        shortest=_TINY_RUN if flops + _PASS_FLOPS * vectors.size(x) < _TINY_PASS else 0,
        own_search=line_search is None,
        max_trials=max_trials,
    )
    if memory == "all" and objective is not None:
        preconditioner = Rescalable()
    elif memory:
        preconditioner = QuasiNewton(inner=preconditioner, capacity=memory)
    return Choice(method=method, preconditioner=preconditioner)


def aided(setup: Setup, learned: Preconditioner, memory: Capacity) -> Setup:
    """The setup of a run that has taken up a learned preconditioner, and perhaps memory."""
    method, old = dataclasses.replace(setup.method, aided=True), setup.preconditioner
    if memory and method.rule is table.AUTO.rule:
        own = _ADDED_MEMORY_SEARCH if method.adds_memory else _QUASI_NEWTON_SEARCH
        search = _limited(own, method.max_trials) if method.own_search else method.search
        rule = _QuasiNewtonRule(replaces=method.rule)
        method = dataclasses.replace(
            method,
            rule=rule,
            search=search,
            interpolates=False,
            probes=method.probes and search.probes > 0,
        )
    if memory := memory or (old.capacity if isinstance(old, QuasiNewton) else 0):
        learned = QuasiNewton(inner=learned, capacity=memory)
    return setup.replace(method=method, preconditioner=learned)


def room(setup: Setup, x: Vector, budget: Budget) -> Room:
    """Memory comes first, if the objective is costly enough beside it, and a band gets the rest."""
    method = setup.method
    if not method.looks:
        return Room()
    memory: Capacity = 0
    if method.adds_memory:
        memory = _memory(x, _flops(setup.objective), budget.size)
    spare = max(budget.size - bytes_for(x, Room(memory=memory)), 0)
    width = min(budget.width, banded.widest(x), int(spare // bytes_for(x, Room(width=1))))
    return Room(
        scales=method.learns,
        grids=multilevel.choose(_shapes(setup, x, budget)) if method.learns else (),
        width=width if method.learns and not vectors.is_sharded(x) else 0,
        memory=memory,
    )


def _shapes(setup: Setup, x: Vector, budget: Budget) -> list[tuple[int, ...]]:
    """Of the leaves as grids. On one axis the levels are as large as the leaf, and may not fit."""
    traceable = setup.objective is not None and not vectors.is_sharded(x)
    shapes = shapes_as_used(setup.objective, x) if traceable else [leaf.shape for leaf in x]
    fits = bytes_for(x, Room(width=1)) <= budget.size
    return [shape if fits or len(Grid.long_axes(shape)) > 1 else () for shape in shapes]


def growing_room(setup: Setup, x: Vector) -> Room:
    return dataclasses.replace(room(setup, x, _ON_HOST), grows=True)


def is_memory_open(setup: Setup, memory: Any, x: Vector) -> bool:
    """Whether more of it is ours to choose."""
    automatic = setup.method.rule is table.AUTO.rule and setup.method.search.reads_values
    return automatic and memory is None and not vectors.is_sharded(x)


def reserve(x: Vector, budget: Budget) -> Capacity:
    """Memory to set aside where the objective is not yet known."""
    return _memory(x, _FLOPS_PER_PAIR * _MOST_PAIRS * vectors.size(x), budget.size)


def is_worth_memory(objective: Objective, x: Vector) -> bool:
    return bool(_memory(x, gradient_flops(objective), math.inf))


def _flops(objective: Objective | None) -> float:
    return _HOST_FLOPS if objective is None else gradient_flops(objective)


def _memory(x: Vector, flops: float, budget: float) -> Capacity:
    size = vectors.size(x)
    cheap = size**2 <= _DENSE**2 + flops / _FLOPS_PER_ENTRY
    if cheap and bytes_for(x, Room(memory="all")) <= budget:
        return "all"
    affordable = budget / bytes_for(x, Room(memory=1))
    pairs = int(min(flops / (_FLOPS_PER_PAIR * size), affordable, _MOST_PAIRS))
    return pairs if pairs >= _FEWEST_PAIRS else 0


def bytes_for(x: Vector, room: Room) -> int:
    size = vectors.size(x)
    held = _COPIES * (size if room.memory == "all" else room.memory)
    return (held + banded.VECTORS_PER_WIDTH * room.width) * size * vectors.scalar_dtype(x).itemsize


def lane_bytes(setup: Setup, x: Vector, room: Room) -> int:
    """What one traced solve holds beyond its vectors: added help, and the square matrices."""
    method = setup.method
    whole = method.dense and (method.checks or method.takes_newton)
    matrices = _RESCALED_COPIES if method.rescales else _HESSIAN_COPIES * whole
    return bytes_for(x, room) + matrices * vectors.size(x) ** 2 * vectors.scalar_dtype(x).itemsize


def _search(rule: Rule, given: Any, memory: Capacity) -> LineSearch:
    if given is not None:
        return searches.get(given)
    if rule is table.AUTO.rule:
        return _QUASI_NEWTON_SEARCH if memory else _PLAIN_SEARCH
    return searches.get(table.default_search(rule))


def _limited(search: Any, max_trials: int | None) -> Searcher:
    limits = max_trials is not None and hasattr(search, "max_trials")
    return Searcher(dataclasses.replace(search, max_trials=max_trials) if limits else search)


def unsearched_rule(rule: Any) -> Rule:
    """The rule for steps that no search of ours controls."""
    function = table.get(rule)
    return _UNSEARCHED if function is table.AUTO.rule else function
