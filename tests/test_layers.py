import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "jaxrsc"
LAYERS = ["_tracing", "_arguments", "_discrete", "_results", "_linalg", "_problem", "_solve", "_spectra", "_statement"]
LAYERS += ["_branches", "_verbs", "_scipy", "_paper", "_fitting", "_plot"]


def test_every_folder_is_a_layer():
    assert {path.stem for path in PACKAGE.glob("_[a-z]*")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    paths = [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")]
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    imported = set(re.findall(r"^from jaxrsc\.(\w+)", source, re.MULTILINE))
    assert source and imported <= set(LAYERS[: LAYERS.index(layer) + 1])
