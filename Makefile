PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: study test test-long test-oldest test-platforms lint docs examples benchmark

study: $(VENV)/.base
	$(BIN)/python examples/reactor.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not long"

test-long: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m long

test-oldest: build/oldest/installed
	build/oldest/bin/python -m pytest -q tests/oldest/check.py

build/oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear build/oldest
	$(PYTHON) tests/oldest/pins.py > build/oldest/pins.txt
	build/oldest/bin/python -m pip install --quiet --no-compile -r build/oldest/pins.txt pytest
	touch $@

test-platforms: build/platforms/installed
	tests/platforms/run.sh build/platforms

build/platforms/installed: pyproject.toml tests/platforms/install.sh tests/platforms/install_embedded.sh
	PYTHON=$(PYTHON) tests/platforms/install.sh build/platforms
	tests/platforms/install_embedded.sh build/platforms
	touch $@

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/docs

examples: $(VENV)/.test
	$(BIN)/python -m docs.examples

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.compare

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
