PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
THOROUGH := --all --jaxtyping-packages=jaxrq,beartype.beartype

.PHONY: demo test test-all examples lint docs notebooks notebooks-small check-install bench

demo: .venv/.has-demo
	$(BIN)/python -m jaxrq demo

test: .venv/.has-test
	$(PYTEST)

test-all: .venv/.has-test
	$(PYTEST) $(THOROUGH) tests jaxrq

examples: .venv/.has-test
	$(PYTEST) $(THOROUGH) tests/test_docs.py jaxrq

lint: .venv/.has-test .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.has-docs
	$(BIN)/mkdocs build --strict

notebooks: .venv/.has-notebooks
	$(BIN)/python notebooks/run.py

notebooks-small: .venv/.has-notebooks
	$(BIN)/python notebooks/run.py --small

check-install:
	PYTHON=$(PYTHON) .ci/check-install

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One marker for each extra of pyproject.toml, so that a target installs only what it needs.
.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
