PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest

.PHONY: demo demo-speech run test test-slow test-models lint

demo: .venv/.core
	@$(BIN)/aifu demo

demo-speech: .venv/.speech
	@$(BIN)/aifu demo --speech $(if $(WAV),"$$WAV")

run: .venv/.core
	$(BIN)/aifu serve

test: .venv/.dev
	$(PYTEST) -n 3

test-slow: .venv/.dev
	$(PYTEST) -n 3 -m slow

test-models: .venv/.dev .venv/.speech .venv/.embed
	$(PYTEST) -m models

lint: .venv/.lint .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("aifu needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

# .venv/.NAME records that the extra NAME is installed.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable "$(if $(filter core,$*),.,.[$*])"
	@touch $@
