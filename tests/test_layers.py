"""Imports run one way, and form no circle."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"_base"},
    {"rules", "line_search"},
    {"_domain"},
    {"_objective"},
    {"_curvature"},
    {"_precondition"},
    {"_core"},
    {"_stopping"},
    {"_runtime"},
    {"_api"},
    {"compat"},
    {""},
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxcg").rglob("*.py")
}


def imports(module):
    """The project's modules that it names, within functions too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found & set(FILES)


def folder(module):
    return [*module.split("."), ""][1]


def height(module):
    return next(number for number, layer in enumerate(LAYERS) if folder(module) in layer)


def test_a_module_imports_only_its_own_folder_and_lower_layers():
    edges = [(module, other) for module in FILES for other in imports(module)]
    assert ("jaxcg._core.loop", "jaxcg._core.iteration") in edges
    assert [(a, b) for a, b in edges if folder(a) != folder(b) and height(b) >= height(a)] == []


def test_there_is_no_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in FILES})
    assert list(order.static_order())[-1] == "jaxcg"


@pytest.mark.parametrize("seam", ["_domain", "_precondition"])
def test_the_core_knows_only_the_seams(seam):
    used = set().union(*(imports(module) for module in FILES if folder(module) == "_core"))
    assert {module for module in used if folder(module) == seam} == {f"jaxcg.{seam}.base"}
