"""Direction rules. A rule is a pure function from an `Iterate` to a `Direction`:

    def fletcher_reeves(it):
        return Direction(beta=it.g_g / it.old_g_g)

`get(name)` gives any rule of `jaxcg.available_rules()`. The wrappers make new rules from old.
"""

from jaxcg.rules._classical import cd, dk, dy, fr, hs, hz, kd, ls, prp, prp_plus
from jaxcg.rules._combinators import Past
from jaxcg.rules._hybrid import hdy, idy, ifr, jmj, lmycd1, lmycd2, nhs, nprp
from jaxcg.rules._iterate import Direction, Iterate
from jaxcg.rules._spectral import bb, bb2, birgin_martinez, cddy, dsp, liu_li, mfr, sdycg, sfr
from jaxcg.rules._table import get
from jaxcg.rules._wrappers import (
    adaptive_restart,
    clip,
    descent_restart,
    hu_wan,
    hybrid,
    periodic_restart,
    powell_restart,
    with_past,
)

__all__ = [
    "Direction",
    "Iterate",
    "Past",
    "adaptive_restart",
    "bb",
    "bb2",
    "birgin_martinez",
    "cd",
    "cddy",
    "clip",
    "descent_restart",
    "dk",
    "dsp",
    "dy",
    "fr",
    "get",
    "hdy",
    "hs",
    "hu_wan",
    "hybrid",
    "hz",
    "idy",
    "ifr",
    "jmj",
    "kd",
    "liu_li",
    "lmycd1",
    "lmycd2",
    "ls",
    "mfr",
    "nhs",
    "nprp",
    "periodic_restart",
    "powell_restart",
    "prp",
    "prp_plus",
    "sdycg",
    "sfr",
    "with_past",
]
