# Every target sets up what it needs. VENV=path reuses an environment.
PYTHON ?= python3
VENV ?= .venv
DATA ?= ../shared/real
PRESET ?= quick
BIN := $(VENV)/bin

.PHONY: demo test test-real lint bench train-quantize-deploy image test-image

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.train: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[train]'
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@

demo: $(VENV)/.base
	$(BIN)/arcmin demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --ignore tests/real

test-real: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -rP tests/real --data "$(DATA)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	git ls-files -z '*.sh' .ci/run | xargs -0 $(BIN)/shellcheck
