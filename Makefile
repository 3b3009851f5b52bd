PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench sweep compositions

demo: .venv/has-plot
	$(BIN)/python examples/demo.py

test: .venv/has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/mypy jaxrsc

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
