PYTHON ?= python3
VENV ?= .venv
LOWEST_VENV ?= $(VENV)-lowest

.PHONY: demo test test-extra test-lowest lint benchmark

demo: $(VENV)/.installed
	$(VENV)/bin/distct demo --overwrite

test: $(VENV)/.installed-test
	$(VENV)/bin/pytest -n 2 -m "not extra" $(PYTEST_FLAGS)

# The slowest tests, the comparison with RTK, and the measured scans.
test-extra: $(VENV)/.installed-test $(VENV)/.installed-rtk
	$(VENV)/bin/pytest -n 2 -m extra $(PYTEST_FLAGS)

# `make test` with the oldest versions that pyproject.toml allows.
test-lowest: $(LOWEST_VENV)/.installed-lowest
	$(LOWEST_VENV)/bin/pytest -n 2 -m "not extra" $(PYTEST_FLAGS)

lint: $(VENV)/.installed-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

benchmark: $(VENV)/.installed-benchmark
	$(VENV)/bin/python benchmarks/side_by_side.py $(COMPARISONS)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(LOWEST_VENV)/.installed-lowest: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/pip install --quiet uv
	$(LOWEST_VENV)/bin/uv pip install --quiet --python $(LOWEST_VENV) --compile-bytecode \
		--resolution lowest-direct --editable ".[test]"
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(VENV)/bin/pip install --quiet --editable ".[$*]"
	touch $@
