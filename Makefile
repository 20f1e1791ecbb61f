PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo picture test lint docs notebooks wheel benchmarks

demo: $(VENV)/.runtime
	$(BIN)/ltvjax reduce example:chain --order 4

picture: $(VENV)/.runtime
	$(BIN)/ltvjax reduce example:chain --order 4 --plot demo.png

# Small matrices gain nothing from threads, and the two workers would fight for them.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python ltvjax
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# Pass STORE=--store to keep the outputs in the notebooks.
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/execute.py $(STORE)

wheel: $(VENV)/.dev
	bash .ci/wheel $(abspath $(BIN))/python

benchmarks: $(VENV)/.dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.runtime
