PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint bench bench-smallest

demo: .venv/product
	$(BIN)/pypsa-ocd demo

test: .venv/tools
	$(BIN)/pytest -n 2 --dist worksteal

test-all: .venv/tools
	$(BIN)/pytest -n 2 -m ""

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/product
