PYTHON ?= python3
BIN := .venv/bin
# A prefix for the commands that start Ray or MLflow, such as a network sandbox.
RUN ?=

.PHONY: install demo test test-slow test-cluster lint

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	$(RUN) $(BIN)/landtree demo

# The tests start many processes, which should not each compile the package.
test: install
	PYTHONDONTWRITEBYTECODE= $(RUN) $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder -m "not slow" $(ARGS)

test-slow: install
	PYTHONDONTWRITEBYTECODE= $(RUN) $(BIN)/python -m pytest -m slow $(ARGS)

# The cluster's tests across network namespaces, with MLflow on PostgreSQL. Needs root, iproute2 and postgresql.
test-cluster: install
	LANDTREE_TEST_NAMESPACES=1 $(RUN) $(BIN)/python -m pytest tests/cluster $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
