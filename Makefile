# Each target makes .venv and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# uv installs much faster than pip. It must trust the system's certificates, as pip does.
INSTALL := $(BIN)/uv pip install --quiet --native-tls --python $(BIN)/python
PYTEST := -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile
PYTHON313 ?= python3.13
# libtpu would ask a cloud metadata service about its chips, so it runs without a network.
UNSHARE ?= unshare -n
# uv installs no bytecode. If Python may not write it either, every start takes seconds longer.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run install test test-quick test-notebooks test-stacks test-colab test-colab-quick
.PHONY: test-newest lint bench tpu-check

run: $(VENV)/.core
	$(BIN)/python -m espjax.main --config=configs/mvit.py $(ARGS)

install: $(VENV)/.test

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "not notebooks" $(ARGS)

test-quick: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "not slow and not notebooks" $(ARGS)

test-notebooks: $(VENV)/.test
	$(BIN)/python -m pytest -m notebooks $(ARGS)

test-stacks: test test-colab test-newest

# The comparisons with PyTorch skip on these two stacks.
test-colab test-newest: test-%: .venv-%/.stack
	.venv-$*/bin/python $(PYTEST) -m "not notebooks" $(ARGS)

test-colab-quick: .venv-colab/.stack
	.venv-colab/bin/python $(PYTEST) tests/experiment/test_run.py tests/run_folder tests/release \
		tests/features tests/training tests/datasets/test_store.py $(ARGS)

bench: $(VENV)/.test
	$(INSTALL) --editable ".[bench]"
	$(BIN)/python -m benchmarks $(ARGS)

tpu-check: $(VENV)/.core
	$(INSTALL) --editable ".[pretrained]"
	$(INSTALL) --no-deps --target build/libtpu "$$($(BIN)/python -m benchmarks.tpu_check --requirement)"
	PYTHONPATH=build/libtpu $(UNSHARE) $(BIN)/python -m benchmarks.tpu_check $(ARGS)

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

$(VENV)/.lint: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".[lint]"
	@touch $@

# PyTorch comes through pip, whose settings may point at a CPU build.
$(VENV)/.test: pyproject.toml | $(BIN)/uv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile torch==2.13.0
	$(INSTALL) --editable ".[test,compare]"
	@touch $@

.venv-%/.stack: pyproject.toml constraints/%.txt | $(BIN)/uv
	$(PYTHON313) -m venv --without-pip .venv-$*
	$(BIN)/uv pip install --quiet --native-tls --python .venv-$*/bin/python \
		--constraints constraints/$*.txt --editable ".[test]"
	@touch $@
