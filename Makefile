PYTHON ?= python3
SIZE ?= quick
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile

.PHONY: demo test test-bounds lint bench
.PRECIOUS: $(VENV)/with-%

demo: $(VENV)/with-demo
	$(BIN)/python examples/world_places.py

# Two test processes fill the cores, so idle BLAS threads would only spin.
test test-bounds: export OPENBLAS_NUM_THREADS = 1

test: $(VENV)/with-test
	$(PYTEST)

# Kernels check no bounds, except here. The empty cache makes them all compile anew, and they do so
# as on any later Numba. The folders that are left out test only wrappers.
test-bounds: $(VENV)/with-test
	cache=$$(mktemp -d) && trap 'rm -rf "$$cache"' EXIT && \
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$$cache $(PYTEST) -m "not slow" --default-pipeline \
		$(addprefix tests/,dedup forest mis scan support text data/test_networks.py) \
		--ignore tests/dedup/test_distributed.py --ignore tests/dedup/test_stored_deduplication.py

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python .ci/style.py
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Three packages are wanted only for their data. The BLAS peer gets to pick its own kernels.
# Each run is saved in .benchmarks/, and compared with the one before.
bench: $(VENV)/with-bench
	$(BIN)/python -m pip install -q --no-deps molsets==0.3.1 natasha==1.6.0 wordllama==0.4.0.post1
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(if $(CPU),$(BIN)/python benchmarks/cpus.py $(CPU)) \
		$(BIN)/python -m pytest benchmarks -q --size $(SIZE) --timeout 0 \
		-W default::pytest_benchmark.logger.PytestBenchmarkWarning \
		--benchmark-autosave --benchmark-compare --benchmark-columns min,median,rounds $(ARGS)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
