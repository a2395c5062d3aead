IS_SUPPORTED := import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))
PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11 python; do \
	$$name -c '$(IS_SUPPORTED)' 2>/dev/null && echo $$name && break; done)
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PURE_TESTS := tests/engine tests/test_fuzz.py tests/test_public_api.py tests/runtime/net tests/runtime/ledger
# These test the books, which are not compiled. The other files take the pure quoter and pricer.
PURE_TESTS += $(addprefix --ignore=tests/engine/,options/test_limits.py options/test_positions.py \
	options/test_expiries.py options/test_profit.py options/test_marks.py options/test_by_hand.py \
	options/test_scheduling.py polymarket/test_reconciling.py polymarket/test_late_news.py)

# What is compiled. Any change to it installs again, which builds only what has changed.
HEADERS := $(shell find engine runtime -name '*.pxd')
BUILT_FROM := pyproject.toml hatch_build.py $(HEADERS) $(wildcard $(HEADERS:.pxd=.py) $(HEADERS:.pxd=.pyx))

.PHONY: demo postgres test test-long test-pure lint fuzz sanitize simulate simulate-fleet crowd mutation bench coverage

demo: $(VENV)/.base
	$(BIN)/quotewire demo $(ARGS)

test: postgres
	@$(BIN)/python -m compileall -q engine runtime # once, and not in each process that a test starts
	$(BIN)/python -m pytest -q -n 3 --dist worksteal -m "not long" $(ARGS)

test-long: postgres
	$(BIN)/python -m pytest -q -n 3 --dist worksteal -m long $(ARGS)

test-pure: $(VENV)/.test
	QUOTEWIRE_PURE=1 $(BIN)/python -m pytest -q -n 3 --dist worksteal -m "not long" $(PURE_TESTS) $(ARGS)

postgres: $(VENV)/.test
	@$(BIN)/python -m fuzz.postgres

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

fuzz: $(VENV)/.test $(VENV)/.atheris
	$(BIN)/python -m fuzz $(ARGS)

sanitize: $(VENV)/.test
	$(BIN)/python -m fuzz.sanitize $(ARGS)

simulate: $(VENV)/.test
	$(BIN)/python -m fuzz --simulate 10000 $(ARGS)

simulate-fleet: $(VENV)/.test
	$(BIN)/python -m fuzz fleet --simulate 5000 $(ARGS)

crowd: $(VENV)/.test
	$(BIN)/python -m fuzz.option_load

mutation: $(VENV)/.mutation
	$(BIN)/python -m fuzz.mutation $(ARGS)

bench: $(VENV)/.dev $(VENV)/.derive-peer
	$(BIN)/python -m bench $(ARGS)

coverage: $(VENV)/.dev
	QUOTEWIRE_PURE=1 $(BIN)/coverage run -m pytest -q tests/engine tests/test_fuzz.py
	$(BIN)/coverage report

$(BIN)/python:
	@$(or $(PYTHON),false) -c '$(IS_SUPPORTED)' || \
		{ echo "Quotewire needs Python 3.11 to 3.13; name one with: make PYTHON=/path/to/python"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: $(BUILT_FROM) | $(BIN)/python
	$(PIP) -e .
	@touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.mutation: $(VENV)/.%: $(BUILT_FROM) | $(BIN)/python
	$(PIP) -e '.[$*]'
	@touch $@ $(VENV)/.base $(VENV)/.test # each of these extras includes those

$(VENV)/.atheris: | $(VENV)/.test
	$(PIP) --only-binary atheris atheris || echo "No atheris here; fuzzing with Hypothesis."
	@touch $@

# Apart from the rest, because it needs an older `websockets` than the one we measure.
$(VENV)/.derive-peer: | $(VENV)/.dev
	$(PIP) --upgrade --no-warn-conflicts --target $(VENV)/derive-peer derive-action-signing
	@touch $@
