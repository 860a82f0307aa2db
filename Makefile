PYTHON ?= python3
BIN := .venv/bin
OFFLINE := tests/logic tests/sv_ingest tests/validation tests/testgen/simulator \
  $(addprefix tests/testgen/test_,grid_cases.py judge.py)
# Offline too. They take the core that the live tests leave.
AFTERWARDS := $(addprefix tests/testgen/test_,ac_study.py conditions.py study.py) \
  $(addprefix tests/ied/test_,$(addsuffix .py,batch commands element_files files init library locate reference scl short_records))
BENCHMARKS := $(basename $(notdir $(wildcard benchmarks/bench_*.py)))
# What `make check` runs: the evidence, the rules of the orders, the wire formats and the public face.
CHECK_PROTECTION := tests/validation $(addprefix tests/logic/test_,$(addsuffix .py,\
  relay wavefront double_ended orders restart commands sensors lost_trips bad_samples outside)) tests/logic/busbar/test_tables.py
CHECK_REST := tests/test_docs.py tests/test_public_names.py tests/process_bus/test_goose.py \
  $(addprefix tests/sv_ingest/test_,stream.py comtrade.py table.py) $(addprefix tests/ied/test_,library.py datasets.py alarms.py)

# The tests start hundreds of processes, each of which would compile the sources again.
unexport PYTHONDONTWRITEBYTECODE
# The matrices are tiny, and idle threads would spin on the cores that the stations need.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo check check-protection check-rest test test-live test-offline kernels lint bench plots stack

demo: .venv/installed
	$(BIN)/ied-testgen demo $(ARGS)

check: lint
	$(MAKE) --jobs=2 --keep-going --output-sync --no-print-directory check-protection check-rest

check-protection: .venv/dev-installed
	$(BIN)/pytest --quiet $(CHECK_PROTECTION)

check-rest: .venv/dev-installed
	$(BIN)/pytest --quiet $(CHECK_REST)

# The tests of live stations mostly wait, so the others run beside them, and give way. Beside tests that
# are merely nice, a station waits twice as long for a core.
test: .venv/dev-installed
	$(MAKE) --jobs=2 --output-sync --no-print-directory kernels lint
	$(MAKE) --jobs=2 --keep-going --no-print-directory test-live test-offline

test-live: .venv/dev-installed
	$(BIN)/pytest $(addprefix --ignore=,$(OFFLINE) $(AFTERWARDS)); live=$$?; $(BIN)/pytest $(AFTERWARDS) && exit $$live

test-offline: .venv/dev-installed
	said=$$(chrt --idle 0 $(BIN)/pytest $(OFFLINE)); status=$$?; printf '\n%s\n' "$$said"; exit $$status

# Once, or each half of the tests would compile them.
kernels: .venv/dev-installed
	$(BIN)/python docker/compile_kernels.py

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev-installed build/0.1.0
	status=0; for name in $(BENCHMARKS); do RELEASE=build/0.1.0 $(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status

# The first release, which some benchmarks run beside this checkout.
build/0.1.0:
	mkdir -p build
	git archive --prefix=0.1.0/ --output=build/0.1.0.tar 06f150c
	tar --extract --file=build/0.1.0.tar --directory=build

plots: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[plots]'
	$(BIN)/python docs/plots/draw.py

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
