PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --dist worksteal

.PHONY: install demo test test-parts lint paper bench wheel-check

install: $(VENV)/with-test

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The package with one of its extras.
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: install
	$(BIN)/sweep run workflows/quickstart.yaml --profile local
	$(BIN)/sweep plot results/quickstart.zarr

test: install
	$(PYTEST) -n 2

# Slurm, S3, TLS, kills, a browser and the notebooks. .ci/run lists the system packages.
test-parts: $(VENV)/with-ci
	$(PYTEST) -n 3 -m "parts and not slow"

lint: $(VENV)/with-ci
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: install
	$(BIN)/python -m paper

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks $(ONLY)

wheel-check: install
	bash .ci/wheel-check $(abspath $(BIN))
