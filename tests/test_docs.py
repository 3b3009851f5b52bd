"""The code in the README, the docs, the docstrings and the examples runs, and the docs are whole.

It is all in one module, and so in one process, because it shares most of what it compiles.
"""

import doctest
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxrsc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
NEED_A_PROCESS = {"sharding"}  # it sets the number of devices, which JAX allows only before its first use
# Each further size costs as much to compile again.
ARGUMENTS = {"paper_table_1": ["128"], "paper_tables_2_to_4": ["128"], "paper_figure": ["2200"]}


@pytest.fixture(autouse=True)
def _as_a_reader_would(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback gives the page's own line
        exec(compile(padding + block[1], str(page), "exec"), namespace)


def docstrings(name):
    """Those of a public name and of its methods. `DocTestFinder` would skip the methods where `__module__` is set."""
    public = getattr(jaxrsc, name)
    yield public.__doc__ or ""
    for member in vars(public).values() if inspect.isclass(public) else []:
        if inspect.isroutine(member) or isinstance(member, property):
            yield inspect.getdoc(member) or ""


@pytest.mark.parametrize("name", jaxrsc.__all__)
def test_docstring(name):
    runner = doctest.DocTestRunner(verbose=False)
    for text in docstrings(name):
        names = {"jax": jax, "jnp": jnp, "np": np, "jaxrsc": jaxrsc}
        runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, None))
    assert runner.tries, f"jaxrsc.{name} has no example."
    assert not runner.failures


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    if path.stem in NEED_A_PROCESS:
        subprocess.run([sys.executable, path], check=True, timeout=300)
        return
    monkeypatch.setattr(sys, "argv", [str(path), *ARGUMENTS.get(path.stem, [])])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out
    assert [file.name for file in tmp_path.iterdir()] == ([f"{path.stem}.png"] if plt.get_fignums() else [])


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for link in re.findall(r"\]\(([^):\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in prose(PAGES[0])] == []


def words_in_code(text):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", text))))


@pytest.mark.parametrize("name", jaxrsc.__all__)
def test_reference_has_the_name_and_its_members(name):
    """A class's members must be in its own rows, and a function's arguments anywhere on the page."""
    text, public = prose(ROOT / "docs" / "reference.md"), getattr(jaxrsc, name)
    rows = [row for row in text.splitlines() if row.startswith("|") and name in words_in_code(row.split("|")[1])]
    assert rows
    if inspect.isclass(public):
        members = {*vars(public), *inspect.get_annotations(public)} - {*dir(int)} - {"name", "value"}
        assert {member for member in members if member[0] != "_"} <= words_in_code(" ".join(rows))
    else:
        assert set(inspect.signature(public).parameters) <= words_in_code(text)


def test_troubleshooting_has_a_row_for_every_failure():
    cells = re.findall(r"^\|(.+?)\|", prose(ROOT / "docs" / "troubleshooting.md"), re.MULTILINE)
    assert {status.name for status in jaxrsc.Status} - words_in_code(" ".join(cells)) == {"SUCCESS"}
