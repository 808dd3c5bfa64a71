PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: serve demo test lint install-check bench clean

serve: $(VENV)/.runtime
	$(BIN)/gmctf-node serve $(if $(CONFIG),--config "$(CONFIG)")

demo: $(VENV)/.runtime
	$(BIN)/gmctf-node demo $(if $(FOLDER),"$(FOLDER)")

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install-check: | $(BIN)/pip
	$(BIN)/python -m tests.install

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.codec
	$(BIN)/python -m benchmarks.node
	$(BIN)/python -m benchmarks.wire

clean:
	rm -rf $(VENV) dist .mypy_cache .pytest_cache .ruff_cache .import_linter_cache .hypothesis

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@ $(VENV)/.runtime
