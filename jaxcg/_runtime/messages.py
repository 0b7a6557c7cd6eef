"""Why a run ended, in words: its status, and what the check of its stop has found."""

from jaxcg._base.status import Finding, Status

_AT_FLOOR = (
    "Converged as far as this precision allows: the gradient is at its rounding level, result.gtol,"
    " and by the curvature no variable has a distance left that matters."
)
_NOISY = (
    "Converged to the objective's own noise: f is uncertain by about {noise:.1e}, which hides what "
    "is left to gain. For a closer answer, compute f more precisely."
)
_BADLY_SCALED = (
    " The variables are badly scaled, and some have far to go. "
    'Pass preconditioner="auto", which rescales them.'
)
_KINK = (
    " f uses {kink}, which has a kink, and a gradient method stalls on a minimum that lies on one. "
    "Smooth it, or give an L1 penalty as l1=."
)
_STUCK = Status.MAX_ITERATIONS, Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT


def explain(code: int, loosened: float, finding: int, noise: float, *, kink: str) -> str:
    status = Status(code)
    if status == Status.CONVERGED and finding == Finding.NOISE:
        return _NOISY.format(noise=noise)
    if status == Status.CONVERGED and loosened:
        return _AT_FLOOR
    if status not in _STUCK:
        return status.message
    scale = _BADLY_SCALED * bool(finding == Finding.SCALE)
    return status.message + scale + _KINK.format(kink=kink) * bool(kink)
