import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "jaxrsc"
LAYERS = ["_base", "_series", "_discrete", "_linalg", "_iterate", "_entry", "_fitting"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    source = "".join(path.read_text(encoding="utf-8") for path in (PACKAGE / layer).glob("*.py"))
    imported = set(re.findall(r"^from jaxrsc\.(\w+)", source, re.MULTILINE))
    assert imported and imported <= set(LAYERS[: LAYERS.index(layer) + 1])
