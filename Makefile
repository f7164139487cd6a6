# Each target sets up what it needs in .venv, so it works on a fresh clone.
#
# On Linux, torch's default build brings several gigabytes of CUDA libraries. For the CPU
# build, pass the index that PyTorch's installation guide gives: make test TORCH_INDEX=<url>

PYTHON ?= python3
TORCH_INDEX ?=

TORCH := torch==2.13.0
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Other code paths in torch's MKL and NumPy's OpenBLAS. Other processors ignore these names.
OTHER_ROUNDING := MKL_CBWR=COMPATIBLE ATEN_CPU_CAPABILITY=default OPENBLAS_CORETYPE=Nehalem
NUMERICAL_TESTS := tests/regressor/test_numerics.py tests/engine/solvers tests/engine/kernels \
	tests/estimator/test_persistence.py tests/estimator/test_awkward_data.py

export NODE_PATH := $(abspath $(VENV))/node/node_modules

.PHONY: example test test-node doc
.NOTPARALLEL:

example: $(VENV)/.extra-example
	$(BIN)/python examples/plot_black_holes.py

# mypy keeps only one core busy, so the numerical tests run beside it.
test: $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy skdgp & \
	$(ONE_THREAD) $(OTHER_ROUNDING) $(BIN)/python -m pytest -n 2 -m "not any_rounding" \
		$(NUMERICAL_TESTS); status=$$?; wait $$! && exit $$status
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2

# The exported files in JavaScript, which needs Node and npm. From then on `make test` has it too.
test-node: $(VENV)/.extra-test $(VENV)/.node
	$(ONE_THREAD) $(BIN)/python -m pytest tests/export/test_to_onnx.py -k javascript

doc: $(VENV)/.extra-doc
	$(BIN)/python -m sphinx -W --keep-going -b html doc doc/_build/html

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# torch goes in first and alone: its own index does not carry the other dependencies.
$(VENV)/.torch: Makefile | $(BIN)/pip
	$(INSTALL) $(if $(TORCH_INDEX),--index-url "$(TORCH_INDEX)") $(TORCH)
	touch $@

$(VENV)/.node: | $(BIN)/pip
	npm install --prefix $(VENV)/node --ignore-scripts --no-audit --no-fund onnxruntime-web@1
	touch $@

# pip would compile on one core, and the packages' own tests too. Files for other Pythons may fail.
$(VENV)/.extra-%: pyproject.toml $(VENV)/.torch
	$(INSTALL) $(TORCH) --editable ".[$*]"
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib 2>/dev/null || true
	touch $@
