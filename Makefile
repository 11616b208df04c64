PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo test test-quick test-all examples lint docs notebooks notebooks-small check-install bench

demo: $(VENV)/.has-demo
	$(BIN)/python -m jaxrq demo

test: $(VENV)/.has-test
	$(PYTEST)

test-quick: $(VENV)/.has-test
	$(PYTEST) tests/optimize/test_checkpoints.py tests/operators \
		tests/cli/test_files.py tests/test_contract.py

test-all: $(VENV)/.has-test
	$(PYTEST) --all tests jaxrq

# Only here are annotations checked: the tests pass wrong types on purpose, to read the errors.
examples: $(VENV)/.has-test
	$(PYTEST) --all --jaxtyping-packages=jaxrq,beartype.beartype tests/test_docs.py jaxrq

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py

notebooks-small: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py --small

check-install:
	PYTHON=$(PYTHON) .ci/check-install

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One marker for each extra of pyproject.toml, so that a target installs only what it needs.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
