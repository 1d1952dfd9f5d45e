PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
STUDIES := $(basename $(notdir $(wildcard tests/studies_long/*.py)))

.PHONY: install demo test lint docs bench $(STUDIES)

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev,docs]"
	touch $@

demo: $(READY)
	$(BIN)/torchura evaluate configs/demo.yaml --out runs/demo --overwrite

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict --config-file docs/site/mkdocs.yml

bench: $(READY)
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m tests.benchmarks

# The long studies behind the figures in the docs: `make stress`, `make setups`, and so on.
$(STUDIES): $(READY)
	$(BIN)/python -m tests.studies_long.$@
