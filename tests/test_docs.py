"""The docs' snippets run, their links lead somewhere, and they list every public name."""

import re

import jax
import pytest

import jaxcg
from bench.tables import with_tables
from docs import tables

PAGES = {page.name: (page, page.read_text(encoding="utf-8")) for page in tables.PAGES}


@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in PAGES[name][1]])
def test_snippets_run_in_order(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[name][1], re.DOTALL))
    assert "assert " in code
    with jax.enable_x64(False):
        exec(compile(code, name, "exec"), {"__name__": "snippets"})


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    page, text = PAGES[name]
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("module", [jaxcg, jaxcg.rules, jaxcg.line_search, jaxcg.compat])
def test_the_public_names_are_those_listed(module):
    section = PAGES["api.md"][1].split(f"\n## {module.__name__}\n")[1].split("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(module.__all__)
    assert all(hasattr(module, name) for name in module.__all__)


@pytest.mark.parametrize("name", [name for name in PAGES if "<!-- generated" in PAGES[name][1]])
def test_the_tables_are_those_of_the_saved_results(name):
    text = PAGES[name][1]
    assert with_tables(text, lambda _: "") != text
    assert with_tables(text, tables.make) == text, "Run python -m docs.tables."
