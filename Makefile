PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark clean

demo: .venv/installed-base
	$(BIN)/ctmc solve vacation_pool

test: .venv/installed-test
	$(BIN)/pytest -q --numprocesses=2

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# PRISM is a folder that holds kanban.sm and tandem.sm of the PRISM benchmark suite.
benchmark: .venv/installed-benchmark
	$(BIN)/python -m benchmarks.proofs
	$(BIN)/python -m benchmarks.blocks
	$(BIN)/python -m benchmarks.storm "$(PRISM)"

clean:
	rm -rf .venv build *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ctmc needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
