PYTHON ?= python3
BIN := .venv/bin
SEQUENCE_PYTHON ?= python3.12
PROTO_OUT ?= protos

.PHONY: install demo test test-slow test-sequence lint protos bundle partition wireguard soak reference

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ebitflow needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@echo 'Compiling the planner.'
	$(BIN)/python -m compileall -q controller agents protos
	$(BIN)/ebitflow compare controller/ebitflow/demo/demo.yaml Delft Groningen >/dev/null
	$(BIN)/ebitflow plan examples/topologies/multiplexed.yaml NU StarLight --effort 0.01 >/dev/null
	touch $@

demo: install
	$(BIN)/ebitflow demo

test: install
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: install
	$(BIN)/pytest -n 2 --dist loadfile -m slow

bundle: install
	$(BIN)/python scripts/check_bundle.py

.venv-sequence/installed: pyproject.toml constraints.txt
	$(SEQUENCE_PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12))' || \
		{ echo 'SeQUeNCe needs Python 3.12 or newer: make test-sequence SEQUENCE_PYTHON=PATH' >&2; exit 1; }
	$(SEQUENCE_PYTHON) -m venv .venv-sequence
	.venv-sequence/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt \
		-e '.[sequence,experiments]' hypothesis pytest pytest-asyncio pytest-timeout
	touch $@

test-sequence: .venv-sequence/installed
	.venv-sequence/bin/pytest tests/sequence

partition: install
	$(BIN)/python scripts/partition.py

wireguard: install
	$(BIN)/python scripts/wireguard.py

soak: install
	$(BIN)/python scripts/soak.py

reference: install
	PYTHONPATH=tests $(BIN)/python scripts/reference.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

protos: install
	PATH="$(BIN):$$PATH" $(BIN)/python -m grpc_tools.protoc -I protos \
		--python_out=$(PROTO_OUT) --grpc_python_out=$(PROTO_OUT) \
		--mypy_out=quiet:$(PROTO_OUT) --mypy_grpc_out=quiet:$(PROTO_OUT) \
		protos/ebitflow_api/v1/*.proto
