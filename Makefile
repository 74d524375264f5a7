# Each target sets up .venv first. DOLFINX=conda or DOLFINX=wheel chooses how, and VENV names
# another folder. To use an environment of your own as it is: make test BIN=$CONDA_PREFIX/bin
VENV ?= .venv
BIN ?= $(VENV)/bin
ifeq ($(BIN),$(VENV)/bin)
READY := $(VENV)/.ready$(if $(DOLFINX),-$(DOLFINX))
CORTEX := $(VENV)/.cortex
endif
# conda's compiler and ffmpeg are there.
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test test-demo validate validate-wide lint docs pictures bench test-wheel test-oldest test-image

demo: $(READY)  ## the paper's case and its figures
	$(BIN)/edfem run halnes2013 --overwrite

# The tests build several hundred models, so they compile with little optimisation.
# Tests that start several ranks get the cores to themselves.
test: export EDFEM_CFLAGS ?= -Og -DONE_VERSION
test: $(READY)
	$(BIN)/pytest -q -n 2 -m "not mpi and not slow"
	$(BIN)/pytest -q -m "mpi and not slow"

test-demo: $(READY)  ## the paper's case on one and two ranks, against its known numbers
	$(BIN)/edfem run halnes2013 --overwrite -o build/demo/one
	$(BIN)/mpiexec -n 2 $(BIN)/edfem run halnes2013 --overwrite --no-plot -o build/demo/two
	$(BIN)/python tests/check_paper_run.py build/demo/one
	$(BIN)/python tests/check_paper_run.py build/demo/two
	grep -q '"ranks": 2' build/demo/two/summary.json

validate: $(READY) $(CORTEX)  ## the slow checks
	$(BIN)/pytest -q -n 2 --dist worksteal -m "slow and not wide"

validate-wide: $(READY) $(CORTEX)  ## the random ones again, with many more seeds
	$(BIN)/pytest -q -n 2 --dist worksteal -m wide

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)  ## the manual, as a site in build/docs
	$(BIN)/sphinx-build --quiet --fresh-env --nitpicky --fail-on-warning docs build/docs

pictures: $(READY) $(CORTEX)  ## the manual's, from its own examples and the demos
	$(BIN)/python tests/examples.py

bench: $(READY) $(CORTEX)
	$(BIN)/python -m benchmarks

test-wheel: $(READY)
	.ci/check-wheel $(BIN)/python

test-oldest: export EDFEM_CFLAGS ?= -Og -DONE_VERSION
test-oldest: $(READY)
	.ci/check-oldest $(BIN)/python

test-image:
	docker/check-image

$(READY): pyproject.toml constraints.txt environment.yml
	@VENV='$(VENV)' DOLFINX='$(DOLFINX)' .ci/make-venv

$(CORTEX): $(READY)
	$(BIN)/python -m pip install --quiet nilearn pygeodesic
	@touch $@
