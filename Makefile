PYTHON ?= python3
BIN := .venv/bin
LIBRARY := .venv/.library
TOOLS := .venv/.tools
STUDIES := $(basename $(notdir $(wildcard tests/studies_long/*.py)))

.PHONY: install demo test lint docs bench $(STUDIES)

install: $(TOOLS)

$(LIBRARY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable .
	touch $@

$(TOOLS): $(LIBRARY)
	$(BIN)/pip install --quiet --editable ".[dev,docs,export]"
	touch $@

demo: $(LIBRARY)
	$(BIN)/torchura evaluate configs/demo.yaml --out runs/demo --overwrite

test: $(TOOLS)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(TOOLS)
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict --config-file docs/site/mkdocs.yml

bench: $(TOOLS)
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m tests.benchmarks

# The long studies behind the figures in the docs: `make stress`, `make setups`, and so on.
$(STUDIES): $(TOOLS)
	$(BIN)/python -m tests.studies_long.$@
