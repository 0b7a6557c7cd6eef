"""Run one paper's experiment and print its claims beside our figures.

A run resumes from its results file. A whole run of the paper's own methods draws its profiles in
docs/img; any other draws them in bench/runs/papers.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from bench.papers import aminifard, liu_du_wang, liu_ma_yin, own_rule, report, runner, zhou_ni
from bench.papers.problems import UNSOURCED
from bench.store import RESULTS

EXPERIMENTS = {
    "zhou-ni": zhou_ni.EXPERIMENT,
    "liu-du-wang": liu_du_wang.EXPERIMENT,
    "aminifard": aminifard.EXPERIMENT,
    "liu-ma-yin": liu_ma_yin.EXPERIMENT,
}
_SCRATCH = RESULTS.parent / "runs" / "papers"
_IMAGES = RESULTS.parent.parent / "docs" / "img"


def _stem(paper: str) -> str:
    return "paper_" + paper.replace("-", "_")


def saved_claims(paper: str) -> str:
    """The table of a paper's claims, from the saved runs alone."""
    experiment = EXPERIMENTS[paper]
    saved = runner.saved_runs(experiment.cases, RESULTS / f"{_stem(paper)}.jsonl")
    return report.claims_table(experiment.findings({c: r for c, r in saved.items() if r}, []))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m bench.papers", description=__doc__)
    add = parser.add_argument
    add("paper", type=str.lower, choices=EXPERIMENTS)
    add("--rule", action="append", default=[], help="also run my_module:my_rule, or a rule by name")
    add("--only", nargs="+", type=str.lower, metavar="PROBLEM", help="by the paper's names")
    add("--max-n", type=float, default=float("inf"), help="skip larger problems")
    add("--rivals-max-n", type=float, default=1e5, help="above it, run only the paper's own rule")
    add("--saved", action="store_true", help="leave out the problems that have not been run")
    add("--rows", action="store_true", help="also print every run's counts")
    add("--fresh", action="store_true", help="run the chosen problems again")
    add("--out", type=Path, help="keep results and plots in this folder instead")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    experiment = EXPERIMENTS[options.paper]
    names = sorted({case.name.lower() for case in experiment.cases})
    if unknown := sorted(set(options.only or ()) - set(names)):
        parser.error(f"{options.paper} has no problem {unknown}; it has: {', '.join(names)}")
    try:
        own = {text: own_rule.load(text) for text in options.rule}
    except ValueError as error:
        parser.error(f"--rule: {error}")

    chosen = [
        case
        for case in experiment.cases
        if case.n <= options.max_n and case.name.lower() in (options.only or names)
    ]
    notes = [f"{c} is left out: {UNSOURCED[c.problem]}." for c in chosen if c.problem in UNSOURCED]
    cases = [case for case in chosen if case.problem not in UNSOURCED]
    if not cases:
        parser.error(" ".join(["no problem is left to run.", *notes]))
    methods = {preset: runner.available(rules) for preset, rules in experiment.methods.items()}
    absent = [name for p in methods for name in experiment.methods[p] if name not in methods[p]]
    if absent:
        notes.append(f"Not run, as jaxcg does not have them: {', '.join(absent)}.")

    stem = _stem(options.paper)
    path = (options.out or RESULTS) / f"{stem}.jsonl"
    plan = {c: methods[c.preset][: None if c.n <= options.rivals_max_n else 1] for c in cases}
    if options.fresh:
        runner.forget(cases, path)
    if options.saved:
        saved = runner.saved_runs(cases, path)
        if skipped := [case for case in cases if not set(plan[case]) <= set(saved[case])]:
            notes.append(f"Not run yet: {', '.join(map(str, skipped))}.")
        plan = {case: plan[case] for case in cases if case not in skipped}
        if not plan:
            parser.error(f"--saved: {path} holds none of these problems")
    results = runner.run(plan, experiment.tolerance, path, {})
    for case, runs in runner.run(
        experiment.follow_up(results), experiment.tolerance, path, {}
    ).items():
        results[case] |= runs
    for name, (rule, tag) in own.items():
        path = (options.out or _SCRATCH) / f"{stem}.{tag}.jsonl"
        if options.fresh:
            runner.forget(cases, path)
        alone = dict.fromkeys(plan, (name,))
        for case, runs in runner.run(alone, experiment.tolerance, path, {name: rule}).items():
            results[case] |= runs

    if options.rows:
        report.print_rows(results)
    whole = len(chosen) == len(experiment.cases) and not own
    images = options.out or (_IMAGES if whole else _SCRATCH)
    report.report([*experiment.findings(results, list(own)), *notes], results, images / stem)


if __name__ == "__main__":
    main()
