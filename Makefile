VENV ?= .venv
BIN = $(VENV)/bin
DATA ?= data
BENCHMARKS = closure_calls smooth convergence step_cost estimators agreement scaling denoising primal_dual prox_speed paper networks sparsity pruning training training_loops
KERNELS = $(wildcard torch_adapg/_compiled/csrc/*.* torch_adapg/_compiled/csrc/*/*)

.PHONY: demo test test-slow test-other-rounding test-triton sanitize lint docs wheel-check benchmarks gpu

demo: $(VENV)/.examples
	$(BIN)/python examples/logistic_regression.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 -m slow

# Without vector instructions, sums round differently: as on another processor. The kernels
# round alike everywhere, so this run is also the one that tests the torch path.
# Inductor would take vector code from its usual cache, and fail to build it.
test-other-rounding: $(VENV)/.test
	TORCHINDUCTOR_CACHE_DIR=$(abspath $(VENV))/inductor-default \
	ATEN_CPU_CAPABILITY=default MKL_CBWR=COMPATIBLE $(BIN)/python -m pytest -n 2 --torch-path --ignore tests/test_examples.py

# Triton's interpreter runs the GPU kernels on the CPU. It has to be chosen before Triton is imported.
test-triton: $(VENV)/.test
	TRITON_INTERPRET=1 $(BIN)/python -m pytest -n 2 tests/kernels/test_forms.py -k triton

sanitize: $(VENV)/.dev
	.ci/sanitize $(BIN)/python

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(KERNELS)
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

wheel-check: $(VENV)/.dev
	$(BIN)/python .ci/check_install.py

benchmarks: $(VENV)/.benchmarks
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name --data $(DATA); done

# The tests use CUDA wherever it exists.
gpu: $(VENV)/.test
	$(BIN)/python -m benchmarks.gpu_report

$(BIN)/python:
	python3 -m venv $(VENV)

# One stamp for each extra of setup.cfg. Installing also builds the kernels.
$(VENV)/.%: setup.cfg setup.py $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
