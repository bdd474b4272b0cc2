PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo test test-slow test-slurm lint docs

demo: $(VENV)/.demo
	"$(BIN)/mpiexec" -n 2 "$(BIN)/parenkf" demo demo --overwrite

# The tests start more ranks than a small machine has cores, so a waiting rank must give up its core.
test test-slow: export MPIR_CVAR_CH4_PROGRESS_THROTTLE = 1

# The third worker keeps two cores busy while another waits for a kernel to compile.
test: $(VENV)/.dev
	"$(BIN)/pytest" -q -n 3 --dist worksteal
	MPIR_CVAR_NUM_CLIQUES=2 "$(BIN)/mpiexec" -n 3 "$(BIN)/pytest" -q -x -p no:cacheprovider --only-mpi tests/parallel

test-slow: $(VENV)/.dev
	"$(BIN)/pytest" -q -n 2 --dist worksteal -m slow
	"$(BIN)/mpiexec" -n 2 "$(BIN)/pytest" -q -x -p no:cacheprovider --only-mpi tests/parallel

test-slurm: $(VENV)/.dev
	tests/cluster/with_slurm.sh "$(BIN)/pytest" -q -m slurm tests/cluster

lint: $(VENV)/.dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

docs: $(VENV)/.dev
	"$(BIN)/mkdocs" build

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv "$(VENV)"

$(VENV)/.demo: pyproject.toml $(VENV)/pyvenv.cfg
	"$(BIN)/pip" install --quiet --editable '.[mpich,plot]'
	touch $@

$(VENV)/.dev: pyproject.toml $(VENV)/pyvenv.cfg
	"$(BIN)/pip" install --quiet --no-compile --editable '.[mpich,dev]'
	touch $@ $(VENV)/.demo
