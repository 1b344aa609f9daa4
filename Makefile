PYTHON ?= python3
BIN := .venv/bin
# A prefix for the commands that start Ray or MLflow, such as a network sandbox.
RUN ?=
# The tests start many processes, which should not each compile the package.
PYTEST := PYTHONDONTWRITEBYTECODE= $(RUN) $(BIN)/python -m pytest
IN_PARALLEL := --numprocesses 2 --dist loadgroup --no-loadscope-reorder

.PHONY: install tools demo test test-fast test-slow test-cluster lint

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

# An S3 server and a Dockerfile linter. Needs micromamba and npm. Without these programs, their tests are skipped.
tools: .tools/bin/weed .tools/bin/dockerfile-utils

.tools/bin/weed:
	micromamba create --quiet --yes --prefix "$(CURDIR)/.tools/seaweedfs" --override-channels --channel conda-forge seaweedfs
	mkdir -p .tools/bin
	ln -sf ../seaweedfs/bin/weed $@

.tools/bin/dockerfile-utils:
	npm install --silent --global --prefix "$(CURDIR)/.tools" dockerfile-utils@0.16

demo: install
	$(RUN) $(BIN)/landtree demo

test: install
	$(PYTEST) $(IN_PARALLEL) -m "not slow" $(ARGS)

# All that needs no Ray, no server and no long training.
test-fast: install
	$(PYTEST) $(IN_PARALLEL) -m "not (ray or server or long or slow)" $(ARGS)

test-slow: install
	$(PYTEST) -m slow $(ARGS)

# The cluster's tests across network namespaces, with MLflow on PostgreSQL. Needs root, iproute2 and postgresql.
test-cluster: install
	LANDTREE_TEST_NAMESPACES=1 $(PYTEST) tests/cluster $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
