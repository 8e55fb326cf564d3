# Each target makes the environment that it needs. For another interpreter:
#     make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PEERS := .venv-particles
# Bytecode is written at the first import, not by pip. Without it every process parses PyMC anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs notebooks figures calibrate bench

demo: $(VENV)/installed
	$(BIN)/pmsym fit pmsym/data/paper_symbols.txt

test: $(VENV)/installed-test
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test-all: $(VENV)/installed-test
	$(BIN)/pytest -q -n auto --dist worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	rm -rf build/pages
	mkdir -p build/pages/pmsym/data
	cp -R README.md CONTRIBUTING.md CITATION.cff LICENSE docs figures notebooks build/pages
	cp pmsym/data/README.md build/pages/pmsym/data
	$(BIN)/mkdocs build

notebooks: $(VENV)/installed-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

figures: $(VENV)/installed
	$(BIN)/pmsym reproduce --out figures
	$(BIN)/python figures/make.py

calibrate: $(VENV)/installed-studies
	$(BIN)/python -m tests.calibration

bench: $(VENV)/installed-dev $(PEERS)/installed-peer
	$(BIN)/python -m benchmarks $(PEERS)/bin/python $(SECTIONS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -e ".[$*]"
	touch $@

# particles pins an old NumPy, so it gets an environment of its own.
$(PEERS)/installed-peer:
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet particles
	touch $@
