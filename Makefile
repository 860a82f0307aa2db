PYTHON ?= python3
BIN := .venv/bin
OFFLINE := tests/logic tests/sv_ingest $(addprefix tests/testgen/,simulator test_grid_cases.py test_study.py)

.PHONY: demo test test-live test-offline lint bench stack

demo: .venv/installed
	$(BIN)/ied-testgen demo $(ARGS)

# The tests of live stations mostly wait, so the others run beside them, and give way.
test: lint
	$(MAKE) --jobs=2 --keep-going --no-print-directory test-live test-offline

test-live: .venv/dev-installed
	$(BIN)/pytest $(addprefix --ignore=,$(OFFLINE))

test-offline: .venv/dev-installed
	said=$$(OPENBLAS_NUM_THREADS=1 nice -n 19 $(BIN)/pytest $(OFFLINE)); status=$$?; printf '\n%s\n' "$$said"; exit $$status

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
