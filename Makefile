PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal
NATIVE := $(wildcard deepfp_jax/linalg/native/*.cc deepfp_jax/linalg/native/*.h)

# The tests that reach the kernels' fallbacks with no derivative to lead them there.
FALLBACK_TESTS := tests/core/test_updates.py tests/core/test_multipliers.py tests/algorithms/test_equations.py \
	tests/algorithms/test_methods.py -k "not test_methods or finite_and_feasible and usual"

.PHONY: evaluate test test-slow test-all test-sionna lint docs check-install sanitise benchmark

evaluate: $(VENV)/.installed
	$(BIN)/python evaluate.py --cells 7

test: $(VENV)/.installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed
	$(PYTEST) -m slow
	DEEPFP_KERNELS=off $(PYTEST) $(FALLBACK_TESTS)

test-all: test test-slow

test-sionna: $(VENV)/.sionna
	$(PYTEST) tests/sionna tests/torch

# The pages link to the README and the examples, so the site's source has the checkout's layout.
docs: $(VENV)/.installed
	rm -rf build/pages && mkdir -p build/pages
	cp -R README.md CONTRIBUTING.md docs examples build/pages
	$(BIN)/mkdocs build --strict

check-install:
	.ci/install $(PYTHON)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	$(BIN)/clang-tidy --quiet $(filter %.cc,$(NATIVE)) -- -std=c++17 -Wall -Wextra \
		$(if $(filter x86_64,$(shell uname -m)),-mavx512f -mavx512vl) \
		-isystem "$$($(BIN)/python -c 'import jax; print(jax.ffi.include_dir())')"

sanitise: $(VENV)/.installed
	.ci/sanitise $(BIN)/python

benchmark: $(VENV)/.installed
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml setup.py constraints.txt $(NATIVE)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev,docs]'
	touch $@

$(VENV)/.sionna: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt sionna-no-rt
	touch $@
