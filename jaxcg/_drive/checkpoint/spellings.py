"""How release 0.1 described a wrapped rule in a checkpoint, so that those still open."""

from jaxcg.rules._combinators import Recipe

_FORMS = {
    "adaptive_restart": "Adaptive({0}, {1}, {2})",
    "clip": "Combined(clip, {0}, {1}, {2}, )",
    "descent_restart": "Combined(descent, {0}, {1})",
    "hu_wan": "Combined(hu_wan, {0}, )",
    "hybrid": "Combined(hybrid, {1}, {2}, {0})",
    "periodic_restart": "Combined(periodic, {0}, {1})",
    "powell_restart": "Combined(powell, {0}, {1})",
    "with_past": "WithPast({0}, {1})",
}


def first_spelling(recipe: Recipe, arguments: list[str]) -> str:
    if recipe.wrapper == "clip":
        pairs = zip(recipe.arguments, arguments, strict=True)
        arguments = [text if callable(part) else f"Constant({text})" for part, text in pairs]
    return _FORMS.get(recipe.wrapper, "").format(*arguments)
