"""Sphinx's settings. The source folder is the project's root, since the README is a page."""

import re
from typing import Any

project = "jaxcg"
root_doc = "docs/index"
include_patterns = ["*.md", "docs/*", "bench/papers/tables/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]

default_role = "literal"  # Docstrings quote code as Markdown does.
myst_heading_anchors = 3
myst_fence_as_directive = ["mermaid"]
autodoc_default_options = {"members": True, "imported-members": True, "member-order": "bysource"}
autodoc_typehints = "none"
# These two let several names share one description.
napoleon_custom_sections = [("Options", "params_style"), ("Attributes", "params_style")]
napoleon_use_param = False


def _examples_as_code(
    app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    lines[:] = re.sub(r"(?m)^Example:$", "Example::\n", "\n".join(lines)).split("\n")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _examples_as_code, priority=0)
