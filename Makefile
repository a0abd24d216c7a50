PYTHON ?= python3
BIN := .venv/bin
CHECK_PYTHON := import sys; sys.version_info >= (3, 11) or sys.exit("This needs Python 3.11 or later, and %s is %d.%d. \
	Install a newer one and name it, as in: make demo PYTHON=python3.13" % (sys.executable, *sys.version_info[:2]))
LOWEST := .venv/lowest
# Less those that take longest, one of which needs a browser.
LOWEST_TESTS := tests/gpb/cli/test_commands.py tests/gpb/testing/test_plugin.py tests/gpb/broker/test_gateway.py \
	tests/system/test_stopping.py -k 'not (the_report or in_parallel or demo_day or demo_copes or services_stop or blocked)'
# glibc then keeps the memory that NumPy frees, and need not ask the system for it again.
PYTEST := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 $(BIN)/pytest -n 2 --dist loadgroup
NPM_INSTALL := npm install --silent --no-audit --no-fund --ignore-scripts --no-package-lock --prefix

.PHONY: demo test test-all test-lowest test-compose lint bench lock

demo: .venv/.run
	$(BIN)/gpb demo $(ARGS)

test: .venv/.dev
	$(PYTEST) -m 'not reference and not slow' $(ARGS)

test-all: .venv/.dev .venv/.npm
	$(PYTEST) $(ARGS)

# The command line, the fixture and the broker, on the lowest versions that pyproject.toml allows.
test-lowest: .venv/.lowest
	$(LOWEST)/bin/pytest -n 2 $(LOWEST_TESTS) $(ARGS)

test-compose:
	deploy/test-compose

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

lock: .venv/.uv
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate pyproject.toml -o requirements.lock
	$(BIN)/uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate pyproject.toml --extra dev -c requirements.lock -o requirements-dev.lock

# Without --clear, venv would keep the interpreter that a failed attempt has left.
.venv/.run: pyproject.toml requirements.lock
	@$(BIN)/python -c '$(CHECK_PYTHON); import pip' 2>/dev/null || \
		{ $(PYTHON) -c '$(CHECK_PYTHON)' && $(PYTHON) -m venv --clear .venv; }
	$(BIN)/pip install -q -r requirements.lock
	$(BIN)/pip install -q --no-deps -e .
	touch $@

.venv/.dev: .venv/.uv requirements-dev.lock
	$(BIN)/uv pip install -q --python $(BIN)/python -r requirements-dev.lock
	touch $@

# Without npm, the tests that need these are skipped.
.venv/.npm: .venv/.run $(wildcard examples/*/package.json)
	if command -v npm >/dev/null; then \
		$(NPM_INSTALL) .venv @asyncapi/parser@3.6.6 $(foreach one,$(filter %.json,$^),&& $(NPM_INSTALL) $(dir $(one))) && touch $@; fi

.venv/.uv: .venv/.run
	$(BIN)/pip install -q uv
	touch $@

# The tests' own tools have no lower bounds, so they are added afterwards.
.venv/.lowest: .venv/.uv
	$(BIN)/python -m venv --clear $(LOWEST)
	$(BIN)/uv pip compile -q --python $(LOWEST)/bin/python --resolution lowest-direct pyproject.toml --extra testing -o $(LOWEST)/lowest.txt
	$(BIN)/uv pip install -q --python $(LOWEST)/bin/python -r $(LOWEST)/lowest.txt -e . hypothesis pytest-timeout pytest-xdist
	touch $@

.venv/.bench: .venv/.dev
	$(BIN)/pip install -q -c requirements-dev.lock -e '.[bench]'
	touch $@
