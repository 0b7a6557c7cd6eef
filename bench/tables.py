"""Markdown tables and the mean that ratios call for."""

import math
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Floats get three significant digits; None and NaN get a dash."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= value < 1e7 else f"{value:#.3g}".rstrip(".")
    return f"{value:,}" if isinstance(value, int) else str(value)


def lower_bound(value: float | None) -> str:
    """Rounded down, to one decimal. A mean that is a rounding error short of one keeps it."""
    return cell(value if value is None else f"{math.floor(round(10 * value, 9)) / 10:,}")


def measured(value: float, *, at_least: bool) -> str:
    """A run that was cut off gives only a lower bound, which is marked."""
    return f"> {lower_bound(value)}" if at_least else cell(value)


def with_tables(page: str, make: Callable[[str], str]) -> str:
    """A page with `make(NAME)` between each `<!-- generated: NAME -->` and `<!-- end -->`."""
    return re.sub(
        r"(<!-- generated: ([\w -]+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n{make(found[2])}\n\n{found[3]}",
        page,
        flags=re.DOTALL,
    )


def geometric_mean(ratios: Iterable[float]) -> float | None:
    """None if there is nothing to average."""
    ratios = list(ratios)
    return statistics.geometric_mean(ratios) if ratios else None
