"""The code in the README, the docs and the docstrings runs."""

import doctest
import inspect
import re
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


@pytest.fixture(autouse=True)
def _as_a_reader_would(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    with jax.numpy_rank_promotion("allow"):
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
