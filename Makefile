# Each target makes .venv and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# uv installs much faster than pip. It must trust the system's certificates, as pip does.
INSTALL := $(BIN)/uv pip install --quiet --native-tls --python $(BIN)/python
PYTEST := -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile
PYTHON313 ?= python3.13
# Each has its pins in constraints/, and its environment under STACKS_DIR. Colab's CPU image differs
# from its GPU image only in the CUDA plugin, so colab-gpu stands for both.
STACKS := colab-tpu colab-gpu newest
STACKS_DIR ?= .
# What a new JAX, Orbax, TFDS or protobuf is likeliest to break.
QUICK_SET := tests/experiment/test_devices.py::test_two_processes_of_two_devices_match_one_process \
	tests/release/test_released_data.py tests/run_folder/test_checkpoints.py \
	"tests/release/test_released_runs.py::test_a_stopped_run_ends_as_the_releases_unbroken_one_did[stopped_mvit]"
# libtpu would ask a cloud metadata service about its chips, so it runs without a network.
UNSHARE ?= unshare -n
# uv installs no bytecode. If Python may not write it either, every start takes seconds longer.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run docs install install-parity install-stacks test test-quick test-parity test-notebooks
.PHONY: test-thorough test-stacks test-stacks-quick $(STACKS:%=test-%) $(STACKS:%=quick-%) lint bench tpu-check

run: $(VENV)/.core
	$(BIN)/python -m espjax.main --config=configs/mvit.py $(ARGS)

install: $(VENV)/.test

install-parity: $(VENV)/.parity

install-stacks: $(STACKS:%=$(STACKS_DIR)/.venv-%/.stack)

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "not notebooks and not parity and not thorough" $(ARGS)

test-thorough: $(VENV)/.test
	$(BIN)/python $(PYTEST) --dist=worksteal -m thorough $(ARGS)

test-quick: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "not slow and not notebooks and not parity" $(ARGS)

test-parity: $(VENV)/.parity
	$(BIN)/python $(PYTEST) -m parity $(ARGS)

test-notebooks: $(VENV)/.test
	$(BIN)/python -m pytest -m notebooks $(ARGS)

test-stacks: test test-thorough $(STACKS:%=test-%)

test-stacks-quick: $(STACKS:%=quick-%)

$(STACKS:%=test-%): test-%: $(STACKS_DIR)/.venv-%/.stack
	$(<D)/bin/python $(PYTEST) -m "not notebooks and not parity" $(ARGS)

$(STACKS:%=quick-%): quick-%: $(STACKS_DIR)/.venv-%/.stack
	$(<D)/bin/python -m pytest --quiet -p no:cacheprovider --basetemp=$(<D)/tmp $(QUICK_SET) $(ARGS)

bench: $(VENV)/.parity
	$(INSTALL) --editable ".[bench]"
	$(BIN)/python -m benchmarks $(ARGS)

tpu-check: $(VENV)/.core
	$(INSTALL) --editable ".[pretrained]"
	$(INSTALL) --no-deps --target build/libtpu "$$($(BIN)/python -m benchmarks.tpu_check --requirement)"
	PYTHONPATH=build/libtpu $(UNSHARE) $(BIN)/python -m benchmarks.tpu_check $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --nitpicky --fresh-env docs build/docs
	@echo Open build/docs/index.html

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/.core: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".[docs]"
	@touch $@

$(VENV)/.lint: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".[lint]"
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".[test]"
	@touch $@

# PyTorch comes through pip, whose settings may point at a CPU build.
$(VENV)/.parity: $(VENV)/.test
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile torch==2.13.0
	$(INSTALL) --editable ".[test,compare]"
	@touch $@

$(STACKS_DIR)/.venv-%/.stack: pyproject.toml $(wildcard constraints/*.txt) | $(BIN)/uv
	$(PYTHON313) -m venv --without-pip $(@D)
	$(BIN)/uv pip install --quiet --native-tls --python $(@D)/bin/python \
		--constraints constraints/$*.txt --editable ".[test]" $(if $(filter colab-gpu,$*),tensorflow)
	@touch $@
