PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check
# More workers than cores, since a test with real servers mostly waits.
WORKERS ?= 6
PYTEST := $(BIN)/pytest -n $(WORKERS) -q

.PHONY: docs demo test test-corpus test-system test-heavy lint bench

demo: .venv/demo-installed
	$(BIN)/ska-elements demo

test: .venv/test-installed .venv-katcp/installed
	$(PYTEST) --dist worksteal -m "not corpus and not system and not heavy"

test-corpus: .venv/test-installed .venv-katcp/installed
	$(PYTEST) --dist worksteal -m "corpus and not system and not heavy"

# Handed out one by one, so that they start in the order that tests/conftest.py gives them.
test-system: .venv/test-installed .venv-katcp/installed .venv-tangogql/installed
	$(PYTEST) --dist load --maxschedchunk 1 -m "system and not heavy"

# Not run in CI: each server takes minutes to install, and most of a gigabyte. For root.
test-heavy: .venv/test-installed
	.ci/install-timescaledb
	.ci/install-opensearch
	.ci/build-images
	$(BIN)/pytest -q -m heavy

lint: .venv/test-installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/test-installed .venv-achtung/installed
	$(BIN)/python -m benchmarks

docs: .venv/test-installed
	$(BIN)/python docs/generate.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(PIP) -c constraints.txt -e ".[console]"
	@touch $@

.venv/test-installed: pyproject.toml devices/pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(PIP) -c constraints.txt -e ".[test,lint]" -e devices
	@touch $@

# Other people's programs, each in an environment of its own.
PEER_katcp := katcp==0.9.3
PEER_tangogql := tangogql==2.3.0 websockets==17.4
PEER_achtung := tangods-achtung==0.16.0

.venv-%/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP) $(PEER_$*)
	@touch $@
