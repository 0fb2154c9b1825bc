# Each target builds the environment that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
DEMO := build/demo
SSRP ?= $(wildcard ../shared/data/ssrp.csv)
# Without bytecode, every process that a test starts would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-faults lint wheel lowest paper benchmarks demo-flower

demo: .venv/.product
	PATH="$(abspath $(BIN)):$$PATH" examples/demo.sh $(DEMO)

test: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

test-faults: .venv/.dev
	$(BIN)/pytest -q -m federation tests/flower --durations=10

lint: .venv/.dev node_modules/.package-lock.json
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	npm run --silent lint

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

node_modules/.package-lock.json: package.json package-lock.json
	npm ci --ignore-scripts --no-audit --no-fund

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev,flower]'
	touch $@ .venv/.product
