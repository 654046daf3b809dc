PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder
FLOORS ?= .venv-floors

.PHONY: demo test test-slow floors lint bench reproduce studies

demo: $(VENV)/.core
	@$(BIN)/jaxpn demo

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

# The lowest versions that pyproject.toml allows. They have wheels for the oldest Python that it allows.
floors:
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python -m pip install -q uv
	$(FLOORS)/bin/uv pip install -q -p $(FLOORS) --resolution lowest-direct -e ".[sklearn,readers]"
	$(FLOORS)/bin/uv pip install -q -p $(FLOORS) pytest xlsxwriter
	$(FLOORS)/bin/pytest -q -W ignore::DeprecationWarning tests/smoke.py tests/learners/test_sklearn.py tests/files tests/coding

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.bench
	$(BIN)/python -m bench.run

reproduce: $(VENV)/.bench
	$(BIN)/python -m bench.studies.paper

studies: $(VENV)/.bench
	$(BIN)/python -m bench.studies.coverage
	$(BIN)/python -m bench.studies.designs
	$(BIN)/python -m bench.studies.combined
	$(BIN)/python -m bench.studies.tables
	$(BIN)/python -m bench.studies.hard
	$(BIN)/python -m bench.studies.search
	$(BIN)/python -m bench.studies.narrowing
	$(BIN)/python -m bench.studies.exact
	$(BIN)/python -m bench.studies.hidden_bias
	$(BIN)/python -m bench.studies.large_sample

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
