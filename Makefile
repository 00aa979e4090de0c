PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest
LOWEST := $(BIN)/uv pip install --quiet --python .venv/lowest

.PHONY: demo demo-speech demo-chat run test test-slow test-clients test-models test-postgres test-ray test-ocean test-installs test-lowest test-long lint bench

demo: .venv/.core
	@$(BIN)/aifu demo

demo-speech: .venv/.speech
	@$(BIN)/aifu demo --speech $(if $(WAV),"$$WAV")

demo-chat: .venv/.chat
	@$(BIN)/aifu demo --chat

run: .venv/.core
	$(BIN)/aifu serve

test: .venv/.dev
	$(PYTEST) -n 3 --dist loadfile

test-slow: .venv/.dev .venv/.dev-slow
	$(PYTEST) -n 4 --dist loadfile -m slow

test-clients: .venv/.dev .venv/.dev-clients
	$(PYTEST) -n 2 --dist loadfile -m clients tests/protocols

test-models: .venv/.dev .venv/.dev-slow .venv/.dev-clients .venv/.speech .venv/.embed .venv/.chat .venv/.dev-vision
	$(PYTEST) -m models

test-postgres: .venv/.dev .venv/.postgres
	$(PYTEST) -n 3 --dist loadfile -m postgres
	$(PYTEST) -n 3 --dist loadfile --postgres tests/web tests/jobs tests/gateways

test-ray: .venv/.dev .venv/.ray
	$(PYTEST) -m ray

test-ocean: .venv/.dev .venv/.ocean
	PYTHON=$(PYTHON) tests/ocean/setup_client.sh
	$(PYTEST) -m ocean tests/ocean

test-installs: .venv/.dev
	$(PYTEST) -n 2 -m install

# The lowest versions that pyproject.toml allows, with the newest test tools that fit them. Only the files that the
# tests import are compiled, when they are first used.
test-lowest: export PYTHONDONTWRITEBYTECODE =
test-lowest: .venv/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(LOWEST) --resolution lowest-direct --editable ".[embed,ocean,otel,speech]"
	$(LOWEST) --editable ".[dev]"
	.venv/lowest/bin/python -c "import av, ctranslate2, huggingface_hub, onnxruntime, soundfile, tokenizers, \
	  aifu_server.gateways.ocean, aifu_server.web.operations.spans"
	.venv/lowest/bin/python -m pytest -n 3 --dist loadfile

test-long: .venv/.dev .venv/.postgres
	$(PYTEST) -m long -s

bench: .venv/.bench .venv/.speech .venv/.chat .venv/.dev-vision
	$(BIN)/python -m benchmarks.compare $(ARGS)

lint: .venv/.lint .venv/.dev .venv/.otel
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
	@$(BIN)/python -m compileall -q aifu_server  # as a normal install does; tests start many servers
	@touch $@
