"""What the defaults mean: the rule "auto", and a search or a memory that was not given."""

from typing import Any, NamedTuple

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._core.setup import Method
from jaxcg._domain.base import Domain
from jaxcg._precondition.base import Identity, Preconditioner
from jaxcg._precondition.quasi_newton import Capacity, QuasiNewton
from jaxcg.line_search import StrongWolfe
from jaxcg.line_search import _names as searches
from jaxcg.line_search._base import LineSearch, Searcher
from jaxcg.rules import _table as table
from jaxcg.rules import periodic_restart
from jaxcg.rules._iterate import Direction, Iterate, Rule

_SMALL = 64  # tuned: above so many unknowns dense memory costs more time than it saves
_QUASI_NEWTON_SEARCH = StrongWolfe(c2=0.9)  # cited: Nocedal and Wright 2006, section 3.1
_PLAIN_SEARCH = StrongWolfe(c2=0.4)  # cited: SciPy's CG

# It descends whatever the step. On noisy gradients beta stays near 1, so old ones must be dropped.
_UNSEARCHED = periodic_restart("hu-wan", 10)  # tuned


class Choice(NamedTuple):
    method: Method
    preconditioner: Preconditioner


def quasi_newton(it: Iterate) -> Direction:
    """What dk comes to in the memory's metric, less its truncation and its rounding."""
    return Direction()


def choose(
    *,
    rule: Any,
    line_search: Any,
    memory: Capacity | None,
    preconditioner: Preconditioner,
    domain: Domain,
    x: Vector,
    eps: float,
    may_probe: bool,
    may_interpolate: bool,
) -> Choice:
    """Settle what the user left open."""
    function = table.get(rule)
    automatic, plain = function is table.AUTO.rule, isinstance(preconditioner, Identity)
    if memory is None:
        small = vectors.size(x) <= _SMALL and not vectors.is_sharded(x)
        memory = "all" if automatic and plain and small else 0
    search = Searcher(_search(function, line_search, memory))
    # An interpolated gradient needs a straight path, a fixed metric and digits to spare.
    unaided = plain and not memory and type(domain) is Domain and not vectors.is_half(eps)
    method = Method(
        rule=quasi_newton if automatic and memory else function,
        search=search,
        eps=eps,
        interpolates=may_interpolate and automatic and line_search is None and unaided,
        probes=may_probe and search.probes > 0,
        reads_values=search.reads_values,
    )
    if memory:
        preconditioner = QuasiNewton(inner=preconditioner, capacity=memory)
    return Choice(method=method, preconditioner=preconditioner)


def _search(rule: Rule, given: Any, memory: Capacity) -> LineSearch:
    if given is not None:
        return searches.get(given)
    if rule is table.AUTO.rule:
        return _QUASI_NEWTON_SEARCH if memory else _PLAIN_SEARCH
    return searches.get(table.default_search(rule))


def unsearched_rule(rule: Any) -> Rule:
    """The rule for steps that no search of ours controls."""
    function = table.get(rule)
    return _UNSEARCHED if function is table.AUTO.rule else function
