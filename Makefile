# Each target sets up its own virtual environment. PYTHON= picks the interpreter.
PYTHON ?= python3
DEV := .venv-dev/bin
PYTEST := -m pytest --numprocesses 2 --dist worksteal
QUICK := tests/filters tests/fast/test_paths.py tests/models/test_likelihood.py \
	tests/models/test_specification.py jaxts/models
CUDA := $(shell nvidia-smi >/dev/null 2>&1 && echo ,cuda)
# The tests start dozens of processes, and with no bytecode each would parse JAX again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-newest test-lowest test-gpu lint docs bench clean
.PRECIOUS: .venv-%/ready

demo: .venv-demo/ready
	.venv-demo/bin/python benchmarks/demo.py

# Lint, types, and the tests of the likelihoods, their fast paths and the model interface.
quick: lint
	$(DEV)/python $(PYTEST) $(QUICK)

test: .venv-dev/ready
	$(MAKE) --jobs 2 --output-sync lint docs
	$(DEV)/python $(PYTEST) $(ARGS)

# The newest releases of everything, on the newest Python that is supported.
test-newest: .venv-newest/ready
	.venv-newest/bin/python $(PYTEST) $(ARGS)

# The lowest release of each dependency that pyproject.toml allows, on the oldest Python.
test-lowest: .venv-lowest/ready
	.venv-lowest/bin/python $(PYTEST) $(ARGS)

# Every model on the GPU against the CPU. With no NVIDIA driver, it says that there is none.
GPU_VENV = .venv-$(if $(CUDA),cuda,demo)
test-gpu: $(GPU_VENV)/ready
	$(GPU_VENV)/bin/python -m tests.gpu

lint: .venv-dev/ready
	$(DEV)/ruff check
	$(DEV)/ruff format --check
	$(DEV)/mypy
	$(DEV)/lint-imports

docs: .venv-dev/ready
	NO_MKDOCS_2_WARNING=1 $(DEV)/mkdocs build --strict

# The GPU's tables need the CUDA compiler, and none of the peers.
ifeq ($(firstword $(ARGS)),gpu)
bench: .venv-gpu/ready
	.venv-gpu/bin/python -m benchmarks.$(ARGS)
else
bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks $(ARGS)
endif

clean:
	rm -rf .venv-* site

.venv-bench/ready .venv-gpu/ready: EXTRAS = $(CUDA)

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile --editable ".[$*$(EXTRAS)]"
	touch $@

.venv-newest/ready: PYTHON = python3.13
.venv-newest/ready: RESOLUTION = highest
.venv-lowest/ready: PYTHON = python3.11
.venv-lowest/ready: RESOLUTION = lowest-direct

# pip cannot resolve to the lowest versions, and uv can.
.venv-newest/ready .venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet uv
	$(@D)/bin/python -m uv pip install --quiet --resolution $(RESOLUTION) --editable ".[test]"
	touch $@
