PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The benchmarks need a cohort of tidy CSV files; docs/performance.md says which one the figures come from.
REFERENCE ?= ../shared
COHORT ?= $(REFERENCE)/data/cohort/federation
NEWCOMERS ?= $(REFERENCE)/data/cohort/newcomers

.PHONY: run help install test test-release lint test-compose bench accuracy stubs

run: install  ## a federation of six simulated patients; pass options in ARGS
	$(BIN)/flea run $(ARGS)

help:  ## this list
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-13s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

install: $(VENV)/.core  ## set up .venv, with the flea command

test: $(VENV)/.dev  ## every test that needs no container; pass pytest's options in ARGS
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

test-release: $(VENV)/.dev  ## only the tests that what 0.1.0 released still works
	$(BIN)/python -m pytest tests/release $(ARGS)

lint: $(VENV)/.dev $(VENV)/.neural  ## style, types, import layers and stale stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python proto/generate.py --check

test-compose: $(VENV)/.dev  ## the compose files, in Docker or Podman
	tests/compose/run

bench: $(VENV)/.bench  ## measure speed, on the patients in COHORT
	$(BIN)/python -m benchmarks.speed $(COHORT) --yardstick $(REFERENCE)/tools/numpy_baseline.py $(ARGS)

accuracy: $(VENV)/.bench  ## measure accuracy, on COHORT and NEWCOMERS
	$(BIN)/python -m benchmarks.accuracy $(COHORT) $(NEWCOMERS) --scorer $(REFERENCE)/tools/score.py $(ARGS)

stubs: $(VENV)/.dev  ## regenerate shared/flea/v1 from proto/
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
