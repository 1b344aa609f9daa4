PYTHON ?= python3
BIN := .venv/bin
# A prefix for the commands that start Ray or MLflow, such as a network sandbox.
RUN ?=

.PHONY: install demo test lint

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	$(RUN) $(BIN)/landtree demo

test: install
	$(RUN) $(BIN)/python -m pytest $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
