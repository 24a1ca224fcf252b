# Each target makes its own environment in .venv. Only Python 3.11 or later is needed.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test lint bench tables

demo: .venv/with-core
	$(BIN)/slicerecon demo

quick: .venv/with-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q -m "not slow"

test: .venv/with-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One or more by name: make bench ONLY="kernels quality"
bench: .venv/with-bench
	$(BIN)/python -m benchmarks $(ONLY)

tables: .venv/with-core
	$(BIN)/python -m benchmarks paper

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed")'
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.$(if $(filter core,$*),,[$*])'
	touch $@
