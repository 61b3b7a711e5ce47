PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs examples examples-in-docs examples-as-scripts
.PHONY: bench chips chips-gpu chips-tpu modelica

demo: $(VENV)/library
	$(BIN)/jopinf demo

test: $(VENV)/installed
	$(BIN)/pytest -n 2 --dist loadfile -q -m "not slow and not modelica"

test-slow: $(VENV)/installed
	$(BIN)/pytest -n 2 -q -m slow

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site is built in build/site.
docs: $(VENV)/docs
	$(BIN)/mkdocs build

examples: examples-in-docs examples-as-scripts

examples-in-docs: $(VENV)/installed
	$(BIN)/python .ci/check_docs.py README.md docs/*.md docs/*/*.md

examples-as-scripts: $(VENV)/installed
	$(BIN)/python examples/cubic_heat.py --paper --quick
	$(BIN)/python examples/ice_sheet.py --quick
	$(BIN)/python examples/recover_kappa.py
	$(BIN)/python examples/digital_twin.py
	$(BIN)/python examples/steer_heat.py
	$(BIN)/python examples/learn_lift.py

bench: $(VENV)/installed
	$(BIN)/python -m bench

# OpenModelica imports every kind of ROM. Unless omc is on the path, micromamba installs it (1.4 GB).
OMC_ENV := $(if $(shell command -v omc),,$(VENV)/modelica)
modelica: $(VENV)/installed $(OMC_ENV)
	$(if $(OMC_ENV),micromamba run --prefix $(abspath $(OMC_ENV))) $(BIN)/pytest -n 2 -q -rP -m modelica

$(VENV)/modelica:
	@command -v micromamba >/dev/null || { echo "Put OpenModelica's omc, or micromamba, on the path."; exit 1; }
	micromamba create --yes --quiet --prefix $(abspath $@) --channel conda-forge omcompiler

# These compile for an H100 and a TPU, on Linux and without a chip. CHIPS=--quick takes a few cases.
chips: chips-gpu chips-tpu

chips-gpu: $(VENV)/gpu
	PYTHONPATH=$(VENV)/gpu PATH=$(abspath $(VENV))/gpu/nvidia/cu13/bin:$$PATH $(BIN)/python -m bench.chips gpu $(CHIPS)

chips-tpu: $(VENV)/tpu
	PYTHONPATH=$(VENV)/tpu $(BIN)/python -m bench.chips tpu $(CHIPS)

# The compilers stay in folders of their own, so that nothing else loads them.
$(VENV)/gpu: $(VENV)/installed
	version=$$($(BIN)/python -c 'import jax; print(jax.__version__)') && \
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $@ \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version nvidia-cuda-nvcc nvidia-nvvm
	touch $@

$(VENV)/tpu: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $@ "$$($(BIN)/python -c \
		'import importlib.metadata as m; print(next(r for r in m.requires("jax") if "libtpu" in r).split(";")[0])')"
	touch $@

# The demo needs only the library. The tests add their tools and peers, which take far more room.
$(VENV)/library: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jopinf needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed: $(VENV)/library
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/docs: $(VENV)/library
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@
