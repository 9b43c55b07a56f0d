# Every target sets up .venv by itself, from the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
IN_PARALLEL := --numprocesses auto --maxprocesses 4 --dist worksteal
# The matrices are small, so BLAS threads would only get in the way of the processes.
# Many tests start a new Python, which would compile every library again where bytecode is not kept.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest $(IN_PARALLEL)
BENCH := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m
# AGAINST names a commit to compare with.
BESIDE := $(if $(AGAINST),--against $(AGAINST))

.PHONY: figures lab docs pictures test pytest test-paper test-slow test-lowest lint
.PHONY: bench bench-textbook bench-published bench-interfaces bench-rigs

figures: .venv/run.stamp
	$(BIN)/fmjs reproduce --out figures

lab: .venv/run.stamp
	$(BIN)/fmjs lab $(OPTIONS)

docs: .venv/docs.stamp
	$(BIN)/python docs/build.py

pictures: .venv/run.stamp
	$(BIN)/python docs/pictures.py

test: .venv/dev.stamp
	@$(MAKE) --no-print-directory --jobs 2 lint pytest

pytest: .venv/dev.stamp
	$(PYTEST) -m "not slow"

test-paper: .venv/dev.stamp
	$(PYTEST) tests/paper

test-slow: .venv/dev.stamp
	$(PYTEST) -m slow

# On the lowest version of each dependency that pyproject.toml allows, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > build/lowest/constraints.txt
	build/lowest/bin/python -m pip install --quiet --no-compile --constraint build/lowest/constraints.txt --editable '.[dev]'
	OPENBLAS_NUM_THREADS=1 build/lowest/bin/python -m pytest $(IN_PARALLEL) -m "not slow"

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/bench.stamp
	PYTHONPATH=tests:tests/helpers $(BENCH) benchmarks

bench-textbook: .venv/bench.stamp
	$(BENCH) benchmarks.textbook $(BESIDE)

bench-published: .venv/bench.stamp
	$(BENCH) benchmarks.published $(BESIDE)

bench-interfaces: .venv/bench.stamp
	$(BENCH) benchmarks.interfaces $(BESIDE)

bench-rigs: .venv/bench.stamp
	$(BENCH) benchmarks.rigs

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fmjs needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) .
	@touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) '.[dev]'
	@touch $@ .venv/run.stamp

.venv/docs.stamp: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) '.[docs]'
	@touch $@ .venv/run.stamp

.venv/bench.stamp: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) '.[bench]'
	@touch $@ .venv/run.stamp
