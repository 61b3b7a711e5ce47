PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint examples bench

demo: $(VENV)/installed
	$(BIN)/jopinf demo

test: $(VENV)/installed
	$(BIN)/pytest -n 2 --dist loadfile -q -m "not slow"

test-slow: $(VENV)/installed
	$(BIN)/pytest -n 2 -q -m slow

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/installed
	$(BIN)/python examples/cubic_heat.py --paper --quick
	$(BIN)/python examples/ice_sheet.py --quick
	$(BIN)/python examples/recover_kappa.py
	$(BIN)/python examples/steer_heat.py
	$(BIN)/python examples/learn_lift.py

bench: $(VENV)/installed
	$(BIN)/python -m bench

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jopinf needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
