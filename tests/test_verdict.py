"""The stop's criterion, on plain numbers."""

import numpy as np
import pytest

from jaxcg._stopping.verdict import Evidence, Verdict, decide

FAR = {"distance": 500, "loose_distance": 500, "noisy_distance": 5, "decrement": 1e4}
CLOSE = {"distance": 5, "loose_distance": 5, "noisy_distance": 0.05}
NOISY = {
    "distance": 50,
    "loose_distance": 50,
    "noisy_distance": 0.5,
    "decrement": 40,
    "stuck": True,
}
TABLE = {
    "a short step": ({"distance": 1, "decrement": 1}, Verdict.CONVERGED),
    "beside a flat direction": ({"flat": True}, Verdict.CONVERGED),
    "a curved valley too narrow to measure": ({"flat": True, "steep": True}, Verdict.REFUSED),
    "stuck in such a valley": ({"flat": True, "steep": True, "stuck": True}, Verdict.STUCK),
    "one variable has far to go": ({"distance": 1.1}, Verdict.REFUSED),
    "f has, though x has a large offset": ({"decrement": 1.1}, Verdict.REFUSED),
    "a step that is not a number": ({"distance": np.nan}, Verdict.REFUSED),
    "a slow run proposes nothing": ({"proposed": False}, Verdict.REFUSED),
    "a saddle": ({"falls": True}, Verdict.LEAVE),
    "a saddle, however stuck": ({"falls": True, "stuck": True}, Verdict.LEAVE),
    "an unfinished probe": ({"finished": False}, Verdict.CHECK_AGAIN),
    "unfinished, with far to go": ({"finished": False, **FAR}, Verdict.REFUSED),
    "unfinished at the limit": ({"finished": False, "exhausted": True}, Verdict.UNFINISHED),
    "unfinished and stuck": ({"finished": False, "stuck": True, **CLOSE}, Verdict.CHECK_AGAIN),
    "close, and still moving": (CLOSE, Verdict.REFUSED),
    "close, and stuck": ({"stuck": True, **CLOSE}, Verdict.CONVERGED),
    "close and stuck, with a clear gain": ({"stuck": True, **CLOSE, "decrement": 9}, Verdict.STUCK),
    "far, and stuck": ({"stuck": True, **FAR}, Verdict.STUCK),
    "far, with nothing to gain": ({"stuck": True, **FAR, "decrement": 0}, Verdict.STUCK),
    "along a level valley that curves": (
        {"stuck": True, **FAR, "decrement": 0, "flat_step": True},
        Verdict.CONVERGED,
    ),
    "noise hides the gain": ({**NOISY, "noise": 10}, Verdict.NOISE_LIMITED),
    "too little noise": ({**NOISY, "noise": 4}, Verdict.STUCK),
    "rounding is no excuse": ({**NOISY, "noise": 10, "rounding": 20}, Verdict.STUCK),
    "noise, with far to go": ({**NOISY, "noise": 10, "noisy_distance": 2}, Verdict.STUCK),
    "f falls for ever": ({"endless": True, **FAR}, Verdict.NO_MINIMUM),
    "receding, and still moving": ({"receding": 5, **FAR}, Verdict.REFUSED),
    "receding, until it arrived": ({"receding": 5}, Verdict.CONVERGED),
    "receding, until it is flat": ({"receding": 2, "flat": True}, Verdict.NO_MINIMUM),
    "a quartic floor recedes once": ({"receding": 1, "flat": True}, Verdict.CONVERGED),
    "receding, until stuck": ({"receding": 2, "stuck": True, **FAR}, Verdict.NO_MINIMUM),
    "adrift along a flat direction": ({"adrift": True, "flat": True}, Verdict.NO_MINIMUM),
    "adrift, with the probe unfinished": ({"adrift": True, "finished": False}, Verdict.CHECK_AGAIN),
    "adrift, and still moving": ({"adrift": True, **FAR}, Verdict.REFUSED),
    "receding into noise": ({"receding": 1, **FAR, "noise": 1e4}, Verdict.NO_MINIMUM),
    "receding below f's rounding": (
        {"receding": 1, **FAR, "noise": 1e4, "rounding": 1e5},
        Verdict.REFUSED,
    ),
}


@pytest.mark.parametrize("case", TABLE)
def test_the_verdict(case):
    found, verdict = TABLE[case]
    assert Verdict(int(decide(Evidence(*map(np.asarray, Evidence(**found)))))) == verdict


def test_no_unfinished_or_unproposed_check_is_a_success():
    random = np.random.default_rng(0)
    columns = [
        random.random(5000) < 0.5 if isinstance(usual, bool) else 10 ** random.uniform(-2, 2, 5000)
        for usual in Evidence()
    ]
    evidence = Evidence(*columns)
    success = np.isin(decide(evidence), [Verdict.CONVERGED, Verdict.NOISE_LIMITED])
    assert success.any()
    assert np.all((evidence.finished & evidence.proposed & ~evidence.falls)[success])
