"""The step rules by name."""

from jaxcg._base import checks
from jaxcg.line_search._armijo import Armijo, ModifiedArmijo, Nonmonotone, ScaledArmijo
from jaxcg.line_search._base import LineSearch
from jaxcg.line_search._wolfe import StrongWolfe, Wolfe

# A string is the call to make instead, where no default could be right.
NAMED: dict[str, LineSearch | str] = {
    "strong-wolfe": StrongWolfe(),
    # Rules that are not conjugate zigzag after near-exact steps; rough ones break the pattern.
    "rough-wolfe": StrongWolfe(c2=0.7, probe=False),
    "wolfe": Wolfe(),
    "armijo": Armijo(),
    "scaled-armijo": ScaledArmijo(),
    "modified-armijo": ModifiedArmijo(),
    "nonmonotone": Nonmonotone(),
    "bb": Nonmonotone(spectral=True),
    "fixed-lipschitz": "FixedLipschitz(lipschitz=...)",
    "fixed-q": "FixedQ(delta=..., q=...)",
}
_ALIASES = {"zoom": "strong-wolfe", "weakwolfe": "wolfe", "backtracking": "armijo"}


def get(search: str | LineSearch) -> LineSearch:
    if isinstance(search, LineSearch):
        return search
    if not isinstance(search, str):
        raise TypeError(
            "line_search must be a name or a settings object, such as "
            f"jaxcg.line_search.StrongWolfe(c2=0.4), not {search!r}."
        )
    found = checks.look_up("line search", _ALIASES.get(checks.spelling(search), search), NAMED)
    if isinstance(found, str):
        raise ValueError(
            f"The step rule {search!r} depends on your objective's Lipschitz constant: "
            f"pass line_search=jaxcg.line_search.{found}."
        )
    return found
