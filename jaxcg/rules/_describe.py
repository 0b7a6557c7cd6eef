"""Names for rules and searches that are the same in every process and every release."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxcg.rules._combinators import Recipe, Wrapped
from jaxcg.rules._table import TABLE

Speller = Callable[[Recipe, list[str]], str]  # given the descriptions of the arguments


def _as_call(recipe: Recipe, arguments: list[str]) -> str:
    return f"{recipe.wrapper}({', '.join(arguments)})"


def describe(thing: Any, spell: Speller = _as_call) -> str:
    """Such as "powell_restart(hz, 0.2)". It holds public names, and the user's own."""
    for name, entry in TABLE.items():
        if entry.rule is thing:
            return name
    if isinstance(thing, Wrapped):
        return spell(thing.recipe, [describe(part, spell) for part in thing.recipe.arguments])
    if isinstance(thing, tuple):
        return ", ".join(describe(part, spell) for part in thing)
    if dataclasses.is_dataclass(thing):
        fields = tuple(getattr(thing, field.name) for field in dataclasses.fields(thing))
        return f"{type(thing).__name__.lstrip('_')}({describe(fields, spell)})"
    if isinstance(thing, str | int | float | None):
        return repr(thing)
    return getattr(thing, "__name__", type(thing).__name__).lstrip("_")
