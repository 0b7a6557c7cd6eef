"""What the defaults mean: the rule "auto", and a search, memory or preconditioner not given."""

import dataclasses
from typing import Any, NamedTuple

from jaxcg._base import vectors, xla
from jaxcg._base.vectors import Vector
from jaxcg._iteration.setup import Method, Setup
from jaxcg._iteration.state import State
from jaxcg._precondition import quasi_newton
from jaxcg._precondition.base import Fixed, Identity, Preconditioner
from jaxcg._precondition.learned.candidates import Learned
from jaxcg._precondition.quasi_newton import Capacity, QuasiNewton
from jaxcg._precondition.restartable import RestartableBFGS
from jaxcg._problem.domains.base import Domain
from jaxcg._problem.domains.l1 import L1
from jaxcg._problem.inspection import gradient_flops
from jaxcg._problem.objective import Objective
from jaxcg.line_search import StrongWolfe
from jaxcg.line_search import _names as searches
from jaxcg.line_search._base import LineSearch, Searcher
from jaxcg.rules import _table as table
from jaxcg.rules import periodic_restart
from jaxcg.rules._iterate import Direction, Iterate, Rule, initial_state

_QUASI_NEWTON_SEARCH = StrongWolfe(c2=0.9)  # cited: Nocedal and Wright 2006, section 3.1
# Tuned on the hard set, where probes save no work on long runs.
_ADDED_MEMORY_SEARCH = StrongWolfe(c2=0.9, probe=False)
_PLAIN_SEARCH = StrongWolfe(c2=0.4)  # cited: SciPy's CG

# It descends whatever the step. On noisy gradients beta stays near 1, so old ones must be dropped.
_UNSEARCHED = periodic_restart("hu-wan", 10)  # tuned on training by minibatches

# Tuned on CUTEst: up to so many unknowns a run starts with dense memory and takes whole Hessians.
SMALL = 64

# Tuned on problems of 100 unknowns: a tiny pass's flops, and the solver's own for each unknown.
_TINY_PASS, _PASS_FLOPS = 1e4, 20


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
    inverts = (
        memory == "all" and objective is not None and learn is not False and search.reads_values
    )
    straight = isinstance(preconditioner, Fixed) and not memory and type(domain) is Domain
    flops = gradient_flops(objective)
    work = flops + _PASS_FLOPS * vectors.size(x)
    may_probe &= line_search is not None or xla.repays_a_wait(work / _PASS_FLOPS)
    learns = helps and plain if learn is None else learn and not inverts
    added = (
        quasi_newton.worthwhile(x, flops, quasi_newton.MOST_BYTES) if helps and open_memory else 0
    )
    method = Method(
        rule=_QuasiNewtonRule() if automatic and memory else function,
        search=search,
        eps=eps,
        interpolates=may_interpolate and helps and line_search is None and straight,
        probes=may_probe and search.probes > 0,
        reads_values=search.reads_values,
        learns=learns,
        inverts_hessian=inverts,
        adds_memory=bool(added),
        dense=not vectors.is_sharded(x) and (vectors.size(x) <= SMALL or added == "all"),
        # Each zero that an L1 run crosses restarts it, so a narrow valley may defeat its own steps.
        steps_when_slow=inverts or (isinstance(domain.flat, L1) and learns),
        takes_newton=(automatic and search.reads_values) or inverts or bool(learn),
        tiny=work < _TINY_PASS,
        own_search=line_search is None,
        max_trials=max_trials,
    )
    if memory == "all" and objective is not None:
        preconditioner = RestartableBFGS()
    elif memory:
        preconditioner = QuasiNewton(inner=preconditioner, capacity=memory)
    return Choice(method=method, preconditioner=preconditioner)


def adopted_kind(state: State) -> int | None:
    """On the host, the kind of learned preconditioner, or None if the run has adopted nothing."""
    rate = state.progress.rate
    return int(rate.adoption.kind) if rate and rate.adapted else None


def adapted(setup: Setup, state: State, kind: int | None = None) -> Setup:
    """The setup of a run that has adopted its state's memory or learned preconditioner."""
    method, pairs = setup.method, state.preconditioner
    learned = setup.preconditioner.initial
    if state.learned:
        learned = Learned(
            state.progress.rate.adoption.kind if kind is None else kind, state.learned
        )
    if pairs and method.rule is table.AUTO.rule:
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
    if pairs:
        learned = QuasiNewton(inner=learned, capacity=pairs.capacity)
    return setup.replace(method=method, preconditioner=learned)


def is_memory_open(setup: Setup, memory: Any, x: Vector) -> bool:
    """Whether more of it is ours to choose."""
    automatic = setup.method.rule is table.AUTO.rule and setup.method.search.reads_values
    return automatic and memory is None and not vectors.is_sharded(x)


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
