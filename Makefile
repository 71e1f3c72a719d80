# Each target installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest
TORCH ?= .venv-torch

# pip leaves compiling to the first import, and without its cache every process of the tests would compile again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest test-torch docs notebooks benchmarks

demo: .venv/has-package
	$(BIN)/python examples/demo.py

test: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# The tests on the lowest versions that setup.cfg allows, in an environment of their own. ARGS go to pytest.
# pgmpy 1.0 needs torch, whose default build is large; ALSO can name another, as pip would take it.
test-lowest: $(LOWEST)/requirements.txt
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/python -m pytest -q $(or $(ARGS),-n 2)

# PyTorch is large, and pgmpy is slower to import beside it, so it gets an environment of its own.
test-torch: $(TORCH)/has-torch
	OPENBLAS_NUM_THREADS=1 $(TORCH)/bin/python -m pytest -q tests/torch/test_torch.py pgmpy_fcover/torch.py

# The build runs the notebooks too, and leaves the stored ones as they are.
docs: .venv/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

notebooks: .venv/has-docs
	$(BIN)/python tools/run_notebooks.py examples/*.ipynb

benchmarks: .venv/has-benchmark
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-package: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

$(TORCH)/has-torch: setup.cfg
	$(PYTHON) -m venv $(TORCH)
	$(TORCH)/bin/python -m pip install --quiet --no-compile --editable ".[torch,plot]" pytest
	touch $@

$(LOWEST)/requirements.txt: setup.cfg tools/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tools/lowest_versions.py > $@.new
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --requirement $@.new $(ALSO)
	mv $@.new $@
