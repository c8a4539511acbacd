VENV ?= .venv
PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
BIN = $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal
DATA ?= data
BENCHMARKS = closure_calls full_batch smooth convergence step_cost step_overhead estimators shapes agreement scaling fit_traffic denoising primal_dual solving prox_speed paper networks sparsity pruning one_shot training training_loops
KERNELS = $(wildcard torch_adapg/_compiled/csrc/*.* torch_adapg/_compiled/csrc/*/*)

.PHONY: demo test test-slow test-other-rounding test-triton test-clang test-oldest sanitize lint docs gallery wheel-check benchmarks gpu

demo: $(VENV)/.examples
	$(BIN)/python examples/logistic_regression.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

# Without vector instructions, sums round differently: as on another processor. The kernels
# round alike everywhere, so this run is also the one that tests the torch path. It repeats the
# quick numerical tests, and of the slow ones the sweeps for false verdicts and the ranks' iterates.
test-other-rounding: $(VENV)/.test
	ATEN_CPU_CAPABILITY=default MKL_CBWR=COMPATIBLE $(PYTEST) --torch-path -m "not slow or repeated" \
		$(addprefix --ignore tests/,test_examples.py test_manual.py sparsity/test_architectures.py) \
		-k "not dcp and not conformance"

# Triton's interpreter runs the GPU kernels on the CPU. It has to be chosen before Triton is imported.
test-triton: $(VENV)/.test
	TRITON_INTERPRET=1 $(PYTEST) tests/kernels -k triton -m "not slow"

test-clang: $(VENV)/.dev
	.ci/rebuild $(BIN)/python clang

sanitize: $(VENV)/.dev
	.ci/rebuild $(BIN)/python sanitizers

# These are the floors that setup.cfg declares. They get an environment of their own.
# That matplotlib was built for NumPy 1.
test-oldest:
	$(OLDEST_PYTHON) -m venv $(VENV)/oldest
	$(VENV)/oldest/bin/python -m pip install --quiet --editable ".[test]" \
		torch==2.6.0 torchvision==0.21.0 scikit-learn==1.6.0 matplotlib==3.7.0 "numpy<2"
	$(VENV)/oldest/bin/python -m pytest -n 2 -m "not slow"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(KERNELS)
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# It redraws the manual's pictures. Some examples download Fashion-MNIST or a pretrained model.
gallery: $(VENV)/.dev
	set -e; for program in $$(grep -l __main__ examples/*.py | grep -v distributed); do \
		$(BIN)/python $$program --output docs/gallery; done
	$(BIN)/torchrun --standalone --nproc-per-node=2 examples/distributed_logistic_regression.py --output docs/gallery
	rm -r docs/gallery/compact_model.safetensors docs/gallery/small_model*

wheel-check: $(VENV)/.dev
	$(BIN)/python .ci/check_install.py

benchmarks: $(VENV)/.benchmarks
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name --data $(DATA); done

# It installs nothing, so that it runs on a machine with no network.
gpu:
	$(PYTHON) -m benchmarks.gpu

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of setup.cfg, where `dev` includes three others.
# Installing also builds the kernels.
$(VENV)/.%: setup.cfg setup.py $(KERNELS) | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.test $(VENV)/.examples)
