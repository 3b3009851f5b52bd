"""The examples are short, and in the gallery. `test_docs.py` runs them, as they share its compiled stages."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
ONE_SCREEN = 50  # lines


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_is_one_screen_and_checks_itself(path):
    source = path.read_text(encoding="utf-8")
    assert len(source.splitlines()) <= ONE_SCREEN
    assert re.search(r"^ *assert ", source, re.MULTILINE)


def test_gallery_has_every_example_and_its_picture():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    pictures = {f"{path.stem}.png" for path in EXAMPLES if "savefig" in path.read_text(encoding="utf-8")}
    assert set(re.findall(r"\]\(\.\./examples/(.+?)\)", page)) == {path.name for path in EXAMPLES}
    assert set(re.findall(r"!\[.+\]\(gallery/(.+?)\)", page)) == pictures
    stored = list((ROOT / "docs" / "gallery").glob("*.png"))
    assert {path.name for path in stored} == pictures
    assert not [path.name for path in stored if path.stat().st_size > 60_000]
