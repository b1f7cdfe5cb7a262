PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
LOWEST := $(CURDIR)/build/lowest
export PATH := $(BIN):$(PATH)

.PHONY: run test trials test-openmpi test-lowest lint benchmarks paper

run: .venv/installed
	$(BIN)/mpirun -n 2 $(BIN)/fgs-mpi jobs/quickstart.toml --overwrite
	$(BIN)/fgs-mpi plot quickstart.h5

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not trial"

trials: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m trial

# The tests that start ranks, again under the Open MPI of Debian's openmpi-bin.
test-openmpi: .venv/installed-dev
	FGSMPI_TEST_MPI=openmpi $(BIN)/pytest -m "mpi and not trial"

# The tests that lean most on other libraries, with each at the lowest version that a pyproject.toml allows.
test-lowest: $(LOWEST)/installed
	PATH=$(LOWEST)/bin:$$PATH pytest -m "not trial" tests/job/test_units.py tests/job/test_job_files.py \
		tests/cli/test_commands.py tests/compat/test_format_1.py tests/potentials tests/states tests/observables plugins/fgsmpi-ase

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy fgsmpi benchmarks plugins/*/fgsmpi_*

benchmarks: .venv/installed-dev
	$(BIN)/python -m benchmarks

paper: .venv/installed
	$(BIN)/python -m benchmarks.paper

.venv/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e ".[mpich,plot]"
	touch $@

.venv/installed-dev: .venv/installed $(wildcard plugins/*/pyproject.toml)
	$(BIN)/pip install --quiet -e ".[mpich,plot,dev]" -e plugins/fgsmpi-example -e "plugins/fgsmpi-ase[xtb,pyscf]"
	touch $@

$(LOWEST)/installed: pyproject.toml $(wildcard plugins/*/pyproject.toml)
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -ohE '"[a-z0-9-]+>=[0-9.]+"' $^ | tr -d '"' | sed 's/>=/==/' > $(LOWEST)/versions.txt
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/versions.txt -e ".[mpich,plot,xarray]" \
		-e plugins/fgsmpi-example -e "plugins/fgsmpi-ase[xtb]" hypothesis psutil pytest sympy
	touch $@
