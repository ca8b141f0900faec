VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin

.PHONY: demo test test-docs lint

demo: $(VENV)/.base
	$(BIN)/python tests/examples.py README.md

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not docs"

test-docs: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m docs

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
