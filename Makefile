PYTHON ?= python3
BIN := .venv/bin
LINKS := backtest/reports backtest/scenarios backtest/strategies

.PHONY: demo quick test lint wheel bench

demo: .venv/.has-product | $(LINKS)
	$(BIN)/backtest run best-hedge --overwrite

quick: .venv/.has-tests | $(LINKS)
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test: .venv/.has-tests | $(LINKS)
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.has-linters | $(LINKS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/.has-linters
	bash .ci/check-wheel

bench: .venv/.has-tests
	PYTHONPATH=tests $(BIN)/python tests/benchmarks/run.py $(ONLY)

# These folders install inside `backtest`. Checkers and editors read files, so they need links.
$(LINKS):
	ln -s ../$(@F) $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-tests: EXTRAS := [test]
.venv/.has-linters: EXTRAS := [dask,lint]

# pip would byte-compile on one core, the libraries' own tests included, which is slow.
.venv/.has-product .venv/.has-tests .venv/.has-linters: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(EXTRAS)"
	-$(BIN)/python -m compileall -q -j 0 -x /tests/ .venv/lib
	touch $@
