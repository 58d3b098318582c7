PYTHON ?= python3
BIN := .venv/bin
EXAMPLE ?= cfstr
# The tests start dozens of processes, each of which would compile every library anew.
unexport PYTHONDONTWRITEBYTECODE

# uv installs several times faster; pip is there for networks where only pip is set up.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python $(1) || $(BIN)/pip install --quiet $(1)
pytest = $(BIN)/pytest --quiet --numprocesses 3 --dist loadfile --no-loadscope-reorder
# The tests over sockets mostly wait, so they start first.
test_files = tests/hil/test_walk_through.py $(filter-out %walk_through.py,$(wildcard tests/hil/test_*.py)) \
	$(filter-out tests/hil/% tests/page/% tests/peers/%,$(wildcard tests/test_*.py tests/*/test_*.py tests/*/*/test_*.py))
# The make 3.81 of macOS lacks it.
output_sync = $(if $(filter output-sync,$(.FEATURES)),--output-sync)
# o6, the open62541 client of one test, is a closed binary. `make test WITH_O6=1` asks for it.
o6 = $(if $(filter 1,$(WITH_O6)),.venv/o6)
lock = $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate pyproject.toml

.PHONY: install demo test lint pytest test-slow test-page bench reference lock

install: .venv/runtime

demo: .venv/runtime
	$(BIN)/loopwright demo $(EXAMPLE)

test:
	$(MAKE) --jobs 2 .venv/test $(o6) tests/peers/node_modules
	$(MAKE) --jobs 2 $(output_sync) lint pytest

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

pytest: .venv/test
	$(pytest) -m "not slow" $(test_files)

test-slow: .venv/test
	$(pytest) -m slow $(test_files)

test-page: .venv/test
	$(BIN)/pytest --quiet tests/page

bench: .venv/bench
	$(BIN)/python -m benchmarks $(ONLY)

reference: .venv/runtime
	$(BIN)/python docs/make_reference.py > docs/reference.md

lock: .venv/runtime
	$(lock) --extra test --extra dask --extra bench --output-file requirements-bench.lock
	$(lock) --extra test --extra dask --constraint requirements-bench.lock --output-file requirements-test.lock
	$(lock) --constraint requirements-bench.lock --output-file requirements.lock

.venv/runtime: requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements-test.lock uv
	$(call install,--requirement requirements.lock --editable .)
	touch $@

.venv/test .venv/bench: .venv/%: requirements-%.lock .venv/runtime
	$(call install,--requirement $<)
	touch $@

.venv/o6: .venv/test
	$(call install,--constraint requirements-test.lock o6==2.2.0)
	touch $@

tests/peers/node_modules: tests/peers/package-lock.json
	@if command -v npm >/dev/null; then npm ci --prefix tests/peers --silent --no-audit --no-fund --ignore-scripts; \
	else echo "Node is missing: the tests against node-opcua will be skipped."; fi
