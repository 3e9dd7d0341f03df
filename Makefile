PYTHON ?= python3
BIN := .venv/bin
# The tools are installed without bytecode, so the first process must keep it for all the others.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-all test-lowest lint bench bench-smallest

demo: .venv/product
	$(BIN)/pypsa-ocd demo

test: .venv/tools
	$(BIN)/pytest -n 2 --dist worksteal

test-all: .venv/tools
	$(BIN)/pytest -n 2 --dist worksteal -m ""

test-lowest: .venv/tools
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --editable ".[test]"
	.venv/lowest/bin/pytest -n 2 --dist worksteal

docs: .venv/tools
	$(BIN)/mkdocs build --strict

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/tools
	$(BIN)/asv machine --yes > /dev/null
	ASV_PYTHONPATH=$(CURDIR) $(BIN)/asv run --python=same --show-stderr $(ONLY)

bench-smallest:
	$(MAKE) bench ONLY="--bench Smallest"

.venv/product: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/tools: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/product
