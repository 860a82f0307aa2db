PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench stack

demo: .venv/installed
	$(BIN)/ied-testgen demo $(ARGS)

test: .venv/dev-installed lint
	$(BIN)/pytest

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev-installed
	set -e; for name in benchmarks/bench_*.py; do $(BIN)/python -m benchmarks.$$(basename $$name .py); done

stack: .venv/dev-installed
	docker/stack.sh

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/dev-installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/installed
