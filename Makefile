# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
NODE_PEER := $(if $(shell command -v npm),tests/peers/node/node_modules)

.PHONY: demo demo-fleet demo-loop sample-data picture test test-large test-fleet test-peers test-recipes test-instrumentations lint test-sampler benchmarks clean

demo: $(VENV)/demo.installed
	@$(BIN)/python examples/demo.py

# Needs a Redis or Valkey server, and says how to install one.
demo-fleet: $(VENV)/demo-fleet.installed
	@$(BIN)/python examples/demo_fleet.py

demo-loop: $(VENV)/demo.installed
	@$(BIN)/python examples/loop.py

sample-data: $(VENV)/demo.installed
	@$(BIN)/python examples/sample_data.py

# The README's picture of the report. It needs Chromium.
picture: $(VENV)/test.installed
	@$(BIN)/python examples/report_picture.py

PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

# Tests that need Node.js or Chromium skip, with the reason, without them.
test: $(VENV)/test.installed $(NODE_PEER)
	$(PYTEST) -m "not large"

# Tests on the public trace files, which need TRACE_CORPUS, and on Spark, which need Java.
test-large: $(VENV)/test.installed
	$(PYTEST) -m large

# Tests against a real Redis or Valkey server, which must be installed.
test-fleet: $(VENV)/test.installed
	$(BIN)/python -m pytest --numprocesses 2 tests/fleet

# Tests against other programs, which are built into .peers/. They need Go, a JDK and Maven.
include tests/real_peers/peers.mk
test-peers: $(VENV)/test.installed $(PEERS)
	$(BIN)/python -m pytest tests/real_peers

# The manual's recipes. The vendors' packages pin the SDK, so they live apart.
include tests/recipes/recipes.mk

# Ten instrumentations, with spans deferred and not. They live apart, since opentelemetry-instrument
# would load them all in every other test. GROUP=oldest-instrumentations takes the oldest SDK.
# The default takes the newest, also where the instrumentations still pin the one before.
GROUP ?= instrumentations
test-instrumentations: .venv-$(GROUP)/installed
	.venv-$(GROUP)/bin/python -m pytest tests/instrumentations

.venv-$(GROUP)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check "pip>=25.1"
	$(@D)/bin/python -m pip install --quiet --no-compile --editable . --group $(GROUP)
	$(if $(filter instrumentations,$(GROUP)),$(@D)/bin/python -m pip install --quiet --no-warn-conflicts --upgrade opentelemetry-sdk)
	@touch $@

lint: $(VENV)/test.installed $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A plain install on another Python or SDK: make test-sampler VENV=.venv-old SDK===1.27.0
test-sampler: $(VENV)/created
	$(INSTALL) --editable . "opentelemetry-sdk$(SDK)" billiard pytest hypothesis
	$(BIN)/python -m pytest tests/wire tests/policy tests/sdk tests/faults

benchmarks: $(VENV)/test.installed .peers/java .peers/collector-optimised
	for name in sampler overhead limits each shared_limit fleet estimate big_trace clickhouse simulate accuracy calibrate; do \
		$(BIN)/python benchmarks/$$name.py || exit; done

clean:
	rm -rf .venv* .peers demo-output spans.jsonl capture.jsonl incident.jsonl *.chdb tests/peers/node/node_modules

$(VENV)/created:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	@touch $@

$(VENV)/demo.installed: EXTRAS := [analysis]
$(VENV)/demo-fleet.installed: EXTRAS := [analysis,redis]
$(VENV)/test.installed: EXTRAS := [analysis,chdb,clickhouse,otlp,redis,spark]
$(VENV)/%.installed: pyproject.toml $(VENV)/created
	$(INSTALL) --editable ".$(EXTRAS)" --group $*
	@touch $@

tests/peers/node/node_modules: tests/peers/node/package.json
	cd $(<D) && npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	@touch $@
