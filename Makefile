# Each target builds the environment that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
DEMO := build/demo
SSRP ?= $(wildcard ../shared/data/ssrp.csv)

.PHONY: demo test test-faults lint wheel lowest paper benchmarks demo-flower

demo: .venv/.product
	PATH="$(abspath $(BIN)):$$PATH" examples/demo.sh $(DEMO)

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

test-faults: .venv/.dev
	FEDFWER_TEST_FAULTS=1 $(BIN)/pytest -q tests/flower/test_federation.py tests/flower/test_faults.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/.dev
	$(BIN)/python .ci/check_install.py

lowest: .venv/.dev
	$(BIN)/python .ci/check_lowest.py

paper: .venv/.dev
	$(BIN)/python -m validation $(if $(SSRP),--ssrp $(SSRP))

benchmarks: .venv/.dev
	$(BIN)/python -m benchmarks

demo-flower: .venv/.dev
	$(BIN)/python examples/flower_demo.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev,flower]'
	touch $@ .venv/.product
