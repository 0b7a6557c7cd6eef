"""Imports run one way, and form no circle."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"_jax"},
    {"_base"},
    {"rules", "line_search"},
    {"_problem"},
    {"_curvature"},
    {"_precondition"},
    {"_iteration"},
    {"_stopping"},
    {"_drive"},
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
    assert ("jaxcg._drive.schedule", "jaxcg._iteration.iteration") in edges
    assert [(a, b) for a, b in edges if folder(a) != folder(b) and height(b) >= height(a)] == []


def test_there_is_no_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in FILES})
    assert list(order.static_order())[-1] == "jaxcg"


@pytest.mark.parametrize("seam", ["_problem.domains", "_precondition"])
def test_the_iteration_knows_only_the_seams(seam):
    used = set().union(*(imports(module) for module in FILES if folder(module) == "_iteration"))
    assert {module for module in used if module.startswith(f"jaxcg.{seam}")} == {
        f"jaxcg.{seam}.base"
    }


def test_one_file_holds_what_jax_does_not_promise_to_keep():
    unstable = re.compile(
        r"jax\.(_src|core|extend|interpreters|experimental|custom_batching|custom_derivatives)\b"
        r"|jax\.__version|hasattr\((jax|lax),"
    )
    texts = {module: path.read_text(encoding="utf-8") for module, path in FILES.items()}
    assert [module for module, text in texts.items() if unstable.search(text)] == ["jaxcg._jax"]


def test_only_the_candidates_name_a_kind_of_learned_preconditioner():
    """The diagonal is the exception, since a refused stop leaves one."""
    kinds = {
        f"jaxcg._precondition.learned.{m}" for m in ("banded", "multilevel", "sparse.candidate")
    }
    parts = re.compile(r"[\"'](levels|factor|banded|multilevel|sparse|elements)[\"']")
    naming = {
        m
        for m, path in FILES.items()
        if imports(m) & kinds or parts.search(path.read_text("utf-8"))
    }
    assert "jaxcg._precondition.learned.candidates" in naming
    outside = [m for m in naming if ".learned." not in m and m.split(".")[1] != "line_search"]
    assert outside == ["jaxcg._api.sparse"]  # It builds that kind on request.
