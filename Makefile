PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint gallery bench sweep compositions

demo: .venv/has-plot
	$(BIN)/python examples/demo.py

test: .venv/has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/mypy jaxrsc

# A palette makes each picture a third of the size.
gallery: .venv/has-plot
	cd docs/gallery && for example in $$(grep -l savefig ../../examples/*.py); do ../../$(BIN)/python $$example || exit; done
	$(BIN)/python -c "import sys, PIL.Image as I; [I.open(p).convert('RGB').quantize(128, I.FASTOCTREE).save(p, optimize=True) for p in sys.argv[1:]]" docs/gallery/*.png

bench: .venv/has-bench
	$(BIN)/python -m benchmarks

sweep: .venv/has-test
	$(BIN)/python -m benchmarks.sweep

compositions: .venv/has-test
	JAXRSC_EXHAUSTIVE="$${JAXRSC_EXHAUSTIVE:-linear}" $(BIN)/python -m pytest -q -n 2 tests/test_compositions.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
