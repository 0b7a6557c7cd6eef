"""Zhou and Ni (2015): SDYCG against CG_DESCENT at three sizes, and from scaled starts."""

from collections.abc import Iterator, Sequence

import numpy as np

from bench.papers import tables
from bench.papers.experiment import Case, Claim, Costs, Experiment, Finding, Profile, Results, Run
from bench.papers.measures import AREA, costs, leads, ranking
from bench.papers.solvers import ROUGH
from bench.profiles import performance_ratios

METHODS = ("sdycg", "cg_descent")
_EXTRA = "sdycg" + ROUGH  # not in the paper
_SCALED_N = 1000  # Table 2 gives no size; this is the middle one of Table 1

# A name in capitals is CUTEst's and any other is Andrei's, except for these.
_KEYS = {
    "QUARTC": "andrei/quartc",  # Table 2 solves it in one step, which CUTEst's does not allow
    "EDENSCH": "andrei/edensch",  # scaling its start changes nothing in Table 2, so it is 0
    "HIMMELBG": "andrei/himmelbg",  # CUTEst's has two variables
    "Extended Wood": "cutest/woods",
    "Extended Powell": "mgh/powell_singular",
    "Extended Freudenstein & Roth": "andrei/extended_freudenstein_roth",
    "Extended White & Holst": "andrei/extended_white_holst",
    "Generalized White & Holst": "andrei/generalized_white_holst",
    "Extended quadratic penalty QP1": "andrei/extended_qp1",
    "Extended quadratic exponential EP1": "andrei/extended_ep1",
}


def _case(name: str, n: int, scale: int = 1) -> Case:
    words = name.lower().replace(" ", "_")
    if name[-1].isdigit() and name[-2] == " ":
        words = words[:-2] + words[-1]
    key = _KEYS.get(name, f"{'cutest' if name.isupper() else 'andrei'}/{words}")
    return Case(name, key, n, "zhou-ni", scale)


_TABLE1 = [_case(row["problem"], int(row["n"])) for row in tables.read("zhou_ni_2015_table1")]
_TABLE2 = {
    _case(row["problem"], _SCALED_N, int(row["start_scale"])): row["iterations"]
    for row in tables.read("zhou_ni_2015_table2")
}


def _curves_cross(columns: Costs) -> bool:
    first, second = performance_ratios(columns).values()
    steps = np.unique([1, *first[np.isfinite(first)], *second[np.isfinite(second)]])[:, None]
    gap = (first <= steps).sum(axis=1) - (second <= steps).sum(axis=1)
    return bool(gap.min() <= 0 <= gap.max())


def _steps(runs: Sequence[Run]) -> str:
    return ", ".join(str(run.iterations) if run.solved else "fails" for run in runs)


def _findings(results: Results, own: Sequence[str]) -> Iterator[Finding]:
    for n in sorted({case.n for case in results if case.scale == 1}):
        chosen = {case: runs for case, runs in results.items() if (case.n, case.scale) == (n, 1)}
        pair = costs(chosen, METHODS, "iterations")
        if n == 100:
            word, holds = "similar to", _curves_cross(pair)
        else:
            word, holds = "better than", leads("sdycg", pair)
        paper = "the curves cross" if n == 100 else "its curve is higher"
        statement = f"SDYCG is {word} CG_DESCENT in iterations at n = {n}"
        yield Claim(statement, paper, ranking(pair), holds)
        extra = costs(chosen, [_EXTRA, "cg_descent"], "iterations")
        yield Claim(f"Not in the paper: {_EXTRA}, at n = {n}", "", ranking(extra), None)
        columns = costs(chosen, [*METHODS, _EXTRA, *own], "iterations")
        yield Profile(f"n{n}", f"Zhou and Ni, n = {n}", "iterations", columns)

    for name in dict.fromkeys(case.name for case in _TABLE2):
        starts = [case for case in _TABLE2 if case.name == name]
        if all(case in results for case in starts):
            runs, rough = ([results[case][m] for case in starts] for m in ("sdycg", _EXTRA))
            yield Claim(
                f"sdycg solves {name} from x0, 10 x0 and 100 x0 (iterations)",
                ", ".join(_TABLE2[case] for case in starts),
                f"{_steps(runs)};{ROUGH}, {_steps(rough)}",
                all(run.solved for run in runs),
            )
    yield AREA
    yield f"The paper gives no size for its scaled starts; ours is n = {_SCALED_N}."
    yield (
        "CG_DESCENT runs with its own line search and without memory, which it gained after the "
        "2005 article that the paper cites. It calls the objective through Python, so the paper's "
        "comparison of times is not repeated."
    )


EXPERIMENT = Experiment(
    cases=list(dict.fromkeys([*_TABLE1, *_TABLE2])),  # Table 1 lists LIARWHD twice
    methods={"zhou-ni": (*METHODS, _EXTRA)},
    tolerance=lambda f: 1e-5,
    findings=_findings,
)
