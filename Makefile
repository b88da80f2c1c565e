PYTHON ?= python3
BIN := .venv/bin
BUILT_FROM := setup.cfg setup.py stabman/linalg/_kernels.pyx $(wildcard stabman/linalg/kernels/*)

.PHONY: demo test test-numpy test-frameworks lint docs bench

demo: .venv/demo-ready
	$(BIN)/python examples/demo.py

test: .venv/dev-ready
	$(BIN)/python -m pytest -n 2 --dist worksteal

# The norms and the designs once more, on the NumPy twins of the compiled kernels.
# Four long files are left out to save time.
test-numpy: .venv/dev-ready
	STABMAN_KERNELS=0 $(BIN)/python -m pytest -n 2 --dist worksteal tests/systems/norms tests/design \
		$(foreach name,learning moments real_networks reported_numbers,--ignore tests/design/test_$(name).py)

# Derivatives under JAX and PyTorch. They have their own environment, as pymanopt would import both in every test.
test-frameworks: .venv-frameworks/ready
	STABMAN_FRAMEWORKS=1 .venv-frameworks/bin/python -m pytest tests/design/test_optimal_gain.py

lint: .venv/dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, in build/docs. It runs the tutorials and the examples, and a warning fails it.
docs: .venv/dev-ready
	$(BIN)/python -m sphinx -q -W --keep-going -d build/doctrees docs build/docs

# All of them, or some: make bench ONLY="lqr_speed norms"
bench: .venv/dev-ready
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo-ready: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

.venv/dev-ready: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

.venv-frameworks/ready: $(BUILT_FROM)
	$(PYTHON) -m venv .venv-frameworks
	.venv-frameworks/bin/python -m pip install --quiet torch==2.13.0 pytest hypothesis --editable ".[jax,torch,plot]"
	touch $@
