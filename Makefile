# Each target sets up .venv first. With DOLFINx from conda, use: make test BIN=$CONDA_PREFIX/bin
BIN ?= .venv/bin
ifeq ($(BIN),.venv/bin)
READY := .venv/.ready
CORTEX := .venv/.cortex
endif

.PHONY: demo test validate lint docs pictures bench test-wheel test-image

demo: $(READY)  ## the paper's case and its figures
	$(BIN)/edfem run halnes2013 --overwrite

# The tests build several hundred models, so they compile with little optimisation.
# Tests that start several ranks get the cores to themselves.
test: export EDFEM_CFLAGS ?= -Og
test: $(READY)
	$(BIN)/pytest -q -n 2 -m "not mpi and not slow"
	$(BIN)/pytest -q -m "mpi and not slow"

validate: $(READY) $(CORTEX)  ## the slow checks
	$(BIN)/pytest -q -n 2 -m slow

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

test-image:
	docker/check-image

.venv/.ready: pyproject.toml constraints.txt
	@.ci/make-venv
	@touch $@

.venv/.cortex: .venv/.ready
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[cortex]'
	@touch $@
