# Each target sets up its own virtual environment, with the extra of the same name.
PYTHON ?= python3
DEV := .venv-dev/bin

.PHONY: demo test lint docs bench clean
.PRECIOUS: .venv-%/ready

demo: .venv-demo/ready
	.venv-demo/bin/python benchmarks/demo.py

test: lint docs
	$(DEV)/pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv-dev/ready
	$(DEV)/ruff check
	$(DEV)/ruff format --check
	$(DEV)/mypy
	$(DEV)/lint-imports

docs: .venv-dev/ready
	$(DEV)/mkdocs build --strict --quiet

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv-* site

.venv-bench/ready: EXTRAS = $(shell nvidia-smi >/dev/null 2>&1 && echo ,cuda)

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*$(EXTRAS)]"
	touch $@
