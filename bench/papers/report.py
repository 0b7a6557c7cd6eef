"""Print an experiment's findings as Markdown, and draw its profiles."""

from collections.abc import Iterable
from pathlib import Path

from bench.papers.experiment import Claim, Finding, Profile, Results, Run
from bench.papers.measures import ranking
from bench.profiles import plot_profiles
from bench.tables import table

_VERDICTS = {True: "yes", False: "no", None: ""}


def print_rows(results: Results) -> None:
    """Every run as iterations/values/gradients, one table for each preset."""

    def cell(run: Run | None) -> str:
        if run is None:
            return ""
        return f"{run.iterations}/{run.nf}/{run.ng}" if run.solved else run.status

    for preset in dict.fromkeys(case.preset for case in results):
        rows = {case: runs for case, runs in results.items() if case.preset == preset}
        methods = list(dict.fromkeys(method for runs in rows.values() for method in runs))
        cells = ([str(case), *(cell(rows[case].get(m)) for m in methods)] for case in rows)
        print(table([preset, *methods], cells), end="\n\n")


def claims_table(findings: Iterable[Finding]) -> str:
    claims = (finding for finding in findings if isinstance(finding, Claim))
    return table(
        ["Claim", "Paper", "Ours", "Holds"],
        ([claim.statement, claim.paper, claim.ours, _VERDICTS[claim.holds]] for claim in claims),
    )


def report(findings: Iterable[Finding], results: Results, plot_prefix: Path) -> None:
    """The claims, then the plots' paths, the notes and any false success."""
    findings = list(findings)
    print(claims_table(findings), end="\n\n")
    for plot in (finding for finding in findings if isinstance(finding, Profile)):
        path = Path(f"{plot_prefix}_{plot.name}.png")
        plot_profiles(plot.costs, path, title=plot.title, measure=plot.measure)
        print(f"- {path}: {ranking(plot.costs)}")
    for note in (finding for finding in findings if isinstance(finding, str)):
        print(f"- {note}")
    false = [
        f"{method} on {case}"
        for case, runs in results.items()
        for method, run in runs.items()
        if run.claimed and not run.solved
    ]
    print(f"- False successes: {'; '.join(false) or 'none'}.")
