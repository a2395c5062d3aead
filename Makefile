PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint fuzz simulate mutation bench coverage

demo: $(VENV)/.base
	$(BIN)/quotewire demo $(ARGS)

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 3 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

fuzz: $(VENV)/.atheris
	$(BIN)/python -m fuzz $(ARGS)

simulate: $(VENV)/.test
	$(BIN)/python -m fuzz --simulate 10000 $(ARGS)

mutation: $(VENV)/.mutation
	$(BIN)/python -m fuzz.mutation $(ARGS)

bench: $(VENV)/.derive-peer
	$(BIN)/python -m bench $(ARGS)

coverage: $(VENV)/.dev
	$(BIN)/coverage run -m pytest -q tests/engine tests/test_fuzz.py
	$(BIN)/coverage report

$(BIN)/python:
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 14) or sys.exit("Quotewire needs Python 3.11 to 3.13; try: make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(PIP) -e .
	@touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.mutation: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(PIP) -e '.[$*]'
	@touch $@

$(VENV)/.atheris: $(VENV)/.test
	$(PIP) --only-binary atheris atheris || echo "No atheris here; fuzzing with Hypothesis."
	@touch $@

# Apart from the rest, because it needs an older `websockets` than the one we measure.
$(VENV)/.derive-peer: $(VENV)/.dev
	$(PIP) --upgrade --no-warn-conflicts --target $(VENV)/derive-peer derive-action-signing
	@touch $@
