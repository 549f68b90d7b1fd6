PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: evaluate test lint benchmark

evaluate: $(VENV)/.installed
	$(BIN)/python evaluate.py --cells 7

test: $(VENV)/.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.installed
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
