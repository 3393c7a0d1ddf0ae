PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint wheel bench

demo: .venv/.has-product
	$(BIN)/backtest run itraxx --overwrite

test: .venv/.has-tests
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.has-linters
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/.has-linters
	bash .ci/check-wheel

bench: .venv/.has-tests
	$(BIN)/python tests/benchmarks/run.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.has-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@

.venv/.has-linters: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dask,lint]"
	touch $@
