PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The benchmarks need a cohort of tidy CSV files; docs/performance.md says which one the figures come from.
REFERENCE ?= ../shared
COHORT ?= $(REFERENCE)/data/cohort/federation
NEWCOMERS ?= $(REFERENCE)/data/cohort/newcomers

.PHONY: run install test lint test-compose bench accuracy stubs

run: install  ## a federation of six simulated patients; pass options in ARGS
	$(BIN)/flea run $(ARGS)

install: $(VENV)/.core

test: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(VENV)/.dev $(VENV)/.neural
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python proto/generate.py --check

test-compose: $(VENV)/.dev
	tests/compose/run

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(COHORT) --yardstick $(REFERENCE)/tools/numpy_baseline.py $(ARGS)

accuracy: $(VENV)/.bench
	$(BIN)/python -m benchmarks.accuracy $(COHORT) $(NEWCOMERS) --scorer $(REFERENCE)/tools/score.py $(ARGS)

stubs: $(VENV)/.dev
	$(BIN)/python proto/generate.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "FLEA needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@

# PyTorch is large, so only the type check insists on it. The networks' tests run wherever it is installed.
$(VENV)/.neural: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[neural]'
	@touch $@

$(VENV)/.bench: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[bench]'
	@touch $@
