"""Rewrite the generated tables of the README and the docs: `python -m docs.tables`.

They come from the results in bench/results, and from the table of rules.
"""

import functools
from pathlib import Path

from bench.constants import __main__ as constants
from bench.cutest import summary as cutest
from bench.domains import __main__ as domains
from bench.gpu import cases as gpu_cases
from bench.gpu import offline
from bench.gpu import report as gpu
from bench.hard import report as hard
from bench.papers import __main__ as papers
from bench.peers import LABELS, PEERS, SMALL
from bench.pinned import __main__ as pinned
from bench.sparse import __main__ as sparse_main
from bench.sparse import report as sparse
from bench.speed import summary as speed
from bench.stops import __main__ as stops
from bench.store import RESULTS, Record, Store
from bench.tables import cell, geometric_mean, lower_bound, table, with_tables
from bench.units import __main__ as units
from jaxcg.rules._table import TABLE, Entry

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))
_KEYS = {
    "speed": ("section", "problem", "dtype", "n"),
    "hard": ("section", "problem", "side"),
    "sparse": sparse_main.KEY,
    "units": ("section", "problem", "dtype"),
    "stops": stops.KEY,
    "domains": ("section", "problem", "n"),
}
_NEEDS = {
    "any": "any step",
    "wolfe": "Wolfe",
    "strong-wolfe": "strong Wolfe",
    "band": "strong Wolfe with c2 < 1/2",
}


def _saved(benchmark: str, section: str = "") -> list[Record]:
    records = Store(RESULTS / f"{benchmark}.jsonl", key=_KEYS[benchmark]).records().values()
    return [record for record in records if section in ("", record.get("section"))]


def _rule(name: str, entry: Entry) -> list[str]:
    promise = entry.guarantee
    guarantee = f"{promise.bound}, after {_NEEDS[promise.needs]}" if promise else "none"
    search = "[its own](architecture.md#what-auto-does)" if name == "auto" else entry.search
    conjugate = "yes" if entry.conjugate else "no"
    return [f"`{name}`", entry.formula, guarantee, conjugate, search, entry.citation]


def _rules() -> str:
    header = ["Name", "Formula", "Guarantee", "Conjugate", "Default search", "Source"]
    return table(header, (_rule(*item) for item in TABLE.items()))


def _problems_solved(title: str, part: cutest.Part) -> list[str]:
    peer = max((name for name in part.runs if name in PEERS), key=part.solved)
    ours = f"solves {part.solved('auto')}, at {part.cost('auto', peer):.2f} of the peer's cost"
    return [
        f"CUTEst's {part.size} problems {title}",
        ours,
        f"{LABELS[peer]} solves {part.solved(peer)}",
    ]


def _headlines() -> str:
    lead = geometric_mean(filter(None, (hard.speed_up(r)[1] for r in _saved("hard", "race"))))
    double, single = (speed.mean_speed_ups(_saved("speed", "large"), f"float{b}") for b in (64, 32))
    draws, fits = _saved("units", "random"), _saved("units", "nist")

    def share(solver: str, key: str) -> str:
        return (
            f"{sum(r['solvers'][solver][key] for r in draws) / sum(r['draws'] for r in draws):.0%}"
        )

    held, (small, large) = speed.vectors_held(_saved("speed", "memory")), cutest.by_size("float64")
    waits = speed.first_call_shares(_saved("speed", "compile"))
    rows = [
        [
            "Ill-conditioned, a million variables",
            f"at least {lower_bound(lead)} times as fast",
            "each problem's fastest",
        ],
        gpu.headline(gpu_cases.store_in(RESULTS)),
        [
            "Meshes, graphs and observations",
            f"at least {sparse.mean_speed_up(_saved('sparse', 'race'))} times as fast",
            "each problem's fastest",
        ],
        [
            "Well-conditioned, a million variables",
            f"{double[0]:.1f} times as fast to one `gtol`, and {single[0]:.1f} in float32",
            "each problem's fastest, to that `gtol`",
        ],
        [
            "The same with the default stop, which checks the answer",
            f"takes {1 / double[2]:.1f} times as long, and {1 / single[2]:.1f} in float32",
            "the same runs, which stop at that `gtol` unchecked",
        ],
        [
            "Variables in random units, from within 25% of the answer",
            f"right in {share('jaxcg', 'right')}",
            f"L-BFGS-B claims a wrong answer in {share('L-BFGS-B', 'false')}",
        ],
        [
            f"NIST's {len(fits)} regressions in float32, from their own starts",
            "right in {}, and reports success elsewhere in {}".format(*units.tally(fits, "jaxcg")),
            "`least_squares`: {} and {}".format(*units.tally(fits, "least_squares")),
        ],
        [
            "Valleys, saddles and flat directions",
            "right in {:.0%}, with {} false claims".format(*stops.totals(_saved("stops"), "jaxcg")),
            "L-BFGS-B is right in {:.0%}, with {}".format(
                *stops.totals(_saved("stops"), "L-BFGS-B")
            ),
        ],
        _problems_solved(f"of over {SMALL} unknowns", large),
        _problems_solved(f"of up to {SMALL}", small),
        _problems_solved("with bounds", cutest.part("bounded")),
        [
            "Vectors held",
            f"{cell(held['auto'])}, give or take one, and more while it learns or checks a stop",
            f"optax.lbfgs holds {held['optax_lbfgs']}",
        ],
        [
            "Compiling, in a first call",
            "{:.1f} times as long; {:.1f} under `jit`, and {:.1f} as `optimizer()`".format(*waits),
            "optax.lbfgs",
        ],
    ]
    return table(["", "jaxcg", "Peer"], rows)


@functools.cache
def make(name: str) -> str:
    match name.split():
        case ["speed", section]:
            return speed.TABLES[section](_saved("speed", section))
        case ["cutest", section]:
            return cutest.TABLES[section]()
        case ["hard"]:
            return hard.render(_saved("hard"))
        case ["sparse"]:
            return sparse.render(_saved("sparse"))
        case ["units"]:
            return units.render(_saved("units"))
        case ["stops"]:
            return stops.render(_saved("stops"))
        case ["pinned"]:
            return pinned.render(list(pinned.store_in(RESULTS).records().values()))
        case ["constants"]:
            return constants.render(list(constants.store_in(RESULTS).records().values()), 0.03)
        case ["domains"]:
            return domains.render(_saved("domains"))
        case ["paper", paper]:
            return papers.saved_claims(paper)
        case ["gpu", "offline"]:
            return offline.render(offline.store_in(RESULTS))
        case ["gpu"]:
            return gpu.render(gpu_cases.store_in(RESULTS))
    return {"rules": _rules, "headlines": _headlines}[name]()


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_tables(page.read_text("utf-8"), make), "utf-8")
