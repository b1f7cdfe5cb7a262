PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
LOWEST := $(CURDIR)/build/lowest
export PATH := $(BIN):$(PATH)

.PHONY: run test trials test-hosts test-openmpi test-lowest lint docs benchmarks paper

run: .venv/installed
	$(BIN)/mpirun -n 2 $(BIN)/fgs-mpi jobs/quickstart.toml --overwrite
	$(BIN)/fgs-mpi plot quickstart.h5

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not trial"

trials: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "trial and not hosts"

# As root: three unlike hosts in namespaces of this machine, under MPICH, Open MPI and Slurm.
HOST_PACKAGES := iproute2 procps util-linux munge slurmctld slurmd slurm-client openmpi-bin
test-hosts: .venv/installed-dev
	dpkg -s $(HOST_PACKAGES) >/dev/null 2>&1 || { apt-get update -qq && DEBIAN_FRONTEND=noninteractive \
		apt-get install -y -qq --no-install-recommends $(HOST_PACKAGES) >/dev/null; }
	$(BIN)/pytest -n 2 --dist loadfile -m hosts tests/hosts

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

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

benchmarks: .venv/installed-dev
	$(BIN)/python -m benchmarks

paper: .venv/installed
	$(BIN)/python -m benchmarks.paper

.venv/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e ".[mpich,plot]"
	touch $@

.venv/installed-dev: .venv/installed $(wildcard plugins/*/pyproject.toml)
	$(BIN)/pip install --quiet -e ".[mpich,plot,dev,docs]" -e plugins/fgsmpi-example -e "plugins/fgsmpi-ase[xtb,pyscf]"
	touch $@

$(LOWEST)/installed: pyproject.toml $(wildcard plugins/*/pyproject.toml)
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -ohE '"[a-z0-9-]+>=[0-9.]+"' $^ | tr -d '"' | sed 's/>=/==/' > $(LOWEST)/versions.txt
	$(LOWEST)/bin/pip install --quiet -c $(LOWEST)/versions.txt -e ".[mpich,plot,xarray]" \
		-e plugins/fgsmpi-example -e "plugins/fgsmpi-ase[xtb]" hypothesis psutil pytest sympy
	touch $@
