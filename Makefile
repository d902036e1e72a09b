PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: train test test-quick test-clients docs test-docs lint bench pretrained leaderboard

# As in: make train ARGS="--env MecEnergyCell-v0"
train: $(VENV)/.has-train
	$(BIN)/mec-gym train $(ARGS)

# Many tests start Python anew, which is slow where it is told to write no bytecode.
test: $(VENV)/.has-dev
	$(BIN)/python -m compileall -q mec_gym agents baselines
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

test-quick: $(VENV)/.has-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow" $(ARGS)

# The other RL libraries hold some packages back, so they get a venv of their own.
test-clients:
	$(MAKE) VENV=$(VENV)-clients $(VENV)-clients/.has-clients
	$(VENV)-clients/bin/pytest tests/other_libraries.py $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build/html
	@echo "Open docs/_build/html/index.html"

test-docs: docs $(VENV)/.has-dev
	$(BIN)/pytest tests/built_site.py $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy -p mec_gym
	$(BIN)/mypy train.py benchmarks

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/speed.py $(ARGS)
	$(if $(ARGS),,$(BIN)/python benchmarks/training_time.py)

pretrained: $(VENV)/.has-export
	$(BIN)/python -m mec_gym.agents.rebuild $(ARGS)

leaderboard: $(VENV)/.has-train
	$(BIN)/python benchmarks/leaderboard.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-train: EXTRAS := train
$(VENV)/.has-export: EXTRAS := train,export
$(VENV)/.has-dev: EXTRAS := train,export,cluster,dev
$(VENV)/.has-clients: EXTRAS := train,clients
$(VENV)/.has-docs: EXTRAS := train,pettingzoo,docs
$(VENV)/.has-bench: EXTRAS := train,bench
$(VENV)/.has-%: pyproject.toml setup.py constraints.txt | $(BIN)/python
	@echo "Installing mec-gym[$(EXTRAS)] into $(VENV). The first time takes a few minutes."
	$(INSTALL) --editable ".[$(EXTRAS)]"
	@touch $@
