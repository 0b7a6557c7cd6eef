"""Aminifard and Babaie-Kafaki (2020): spectral Dai-Liao rules against the plain ones."""

from collections.abc import Iterator, Sequence

from bench.papers import tables
from bench.papers.experiment import Case, Claim, Experiment, Finding, Profile, Results
from bench.papers.measures import AREA, costs, leads, ranking

_FAMILIES = {name: [f"{name}{i}" for i in range(1, 7)] for name in ("dl", "sdl", "ddl", "dsdl")}
_PROPOSED = [rule for family in _FAMILIES.values() for rule in family]
_RIVALS = {"ifr": True, "idy": True, "ifd": False, "kd": False}  # does it beat dsdl2 in the paper?
_MEASURE = "values + 3 gradients"


def _findings(results: Results, own: Sequence[str]) -> Iterator[Finding]:
    def duel(winner: str, loser: str, figure: int) -> Iterator[Claim]:
        pair = costs(results, [winner, loser], _MEASURE)
        statement, paper = f"{winner} is better than {loser}", f"Figure {figure}"
        if len(pair) == 2:
            yield Claim(statement, paper, ranking(pair), leads(winner, pair))
        else:
            yield Claim(statement, paper, "not run", None)

    for spectral, plain in zip(_FAMILIES["sdl"], _FAMILIES["dl"], strict=True):
        yield from duel(spectral, plain, 1)
    for spectral, plain in zip(_FAMILIES["dsdl"][:5], _FAMILIES["ddl"][:5], strict=True):
        yield from duel(spectral, plain, 3)
    yield from duel("ddl6", "dsdl6", 3)
    family = costs(results, _PROPOSED, _MEASURE)
    ours = f"the first four: {ranking(family, first=4)}"
    yield Claim("dsdl2 is the best of the 24", "no figure", ours, leads("dsdl2", family))
    for rival, wins in _RIVALS.items():
        yield from duel(rival, "dsdl2", 5) if wins else duel("dsdl2", rival, 5)

    plots = {
        "sdl": ("SDL and DL", [*_FAMILIES["sdl"], *_FAMILIES["dl"]]),
        "dsdl": ("DSDL and DDL", [*_FAMILIES["dsdl"], *_FAMILIES["ddl"]]),
        "rivals": ("DSDL2 and its rivals", ["dsdl2", *_RIVALS]),
    }
    for name, (title, methods) in plots.items():
        columns = costs(results, [*methods, *own], _MEASURE)
        yield Profile(name, f"Aminifard and Babaie-Kafaki: {title}", _MEASURE, columns)
    yield AREA
    yield (
        "Bounds and fixed variables are dropped. That leaves CLPLATEB without a minimum, and the "
        "three DRCAV problems solved at their starts. The paper's test is relative to |f|, so a "
        "run can also pass it by making f very negative."
    )


EXPERIMENT = Experiment(
    cases=[
        Case(row["problem"], f"cutest/{row['problem'].lower()}", int(row["n"]), "aminifard")
        for row in tables.read("aminifard_2020_problems")
    ],
    methods={"aminifard": [*_PROPOSED, *_RIVALS]},
    tolerance=lambda f: 1e-5 * (1 + abs(f)),
    findings=_findings,
)
