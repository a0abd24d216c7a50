PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint bench lock

demo: .venv/.run
	$(BIN)/gpb demo $(ARGS)

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadgroup -m 'not reference and not slow' $(ARGS)

test-all: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadgroup $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

lock: .venv/.run
	$(BIN)/pip install -q uv
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate pyproject.toml -o requirements.lock
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate pyproject.toml --extra dev -c requirements.lock -o requirements-dev.lock

.venv/.run: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -r requirements.lock
	$(BIN)/pip install -q --no-deps -e .
	touch $@

.venv/.dev: .venv/.run requirements-dev.lock
	$(BIN)/pip install -q -r requirements-dev.lock
	touch $@

.venv/.bench: .venv/.dev
	$(BIN)/pip install -q -c requirements-dev.lock -e '.[bench]'
	touch $@
