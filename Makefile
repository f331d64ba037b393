PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test mypy pytest flags soak bench

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[lightning,vision,dev]"
	touch $@

demo: install
	@$(BIN)/python examples/quickstart.py

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(MAKE) --no-print-directory --jobs 2 mypy pytest

mypy: install
	$(BIN)/mypy

# The tests start hundreds of processes, which without bytecode would each compile the source.
# The idle threads of torch and BLAS must sleep, or they would spin on the other workers' cores.
pytest: export OMP_WAIT_POLICY = passive
pytest: export OPENBLAS_THREAD_TIMEOUT = 4
pytest: install
	env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest -q --numprocesses 3 --dist worksteal

flags: install
	$(BIN)/python docs/generate_flags.py

soak: install
	$(BIN)/python -m tests.soak
	$(BIN)/python -m tests.soak_elastic

# make bench DATA=folder, and to run only some, ONLY="fit step"
bench: install
	@test -d "$(DATA)" || { echo "Name the data folder: make bench DATA=folder"; exit 2; }
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BIN)/python -m benchmarks "$(DATA)" $(ONLY)
