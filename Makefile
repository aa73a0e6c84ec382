PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NEWEST_PYTHON ?= $(shell .ci/newest-python)
CXX_FILES = $(wildcard native/*.cc native/*.h native/*/*.cc native/*/*.h)
MARKS ?= not (lengthy or slow)
WARNINGS = -Wall -Wextra -Werror

.PHONY: gpu demo examples test test-lengthy test-slow test-sample test-table test-search test-sanitised test-all lint notebooks benchmarks performance docs site

demo: $(VENV)/has-demo
	$(BIN)/python examples/benzene.py

examples: $(VENV)/has-demo
	for script in examples/*.py; do $(BIN)/python $$script || exit; done

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m '$(MARKS)' $(OPTIONS)

test-lengthy:
	$(MAKE) test MARKS='lengthy and not slow'

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m 'slow and not exhaustive' $(OPTIONS)

# Every function in every wrapper and mix of modes, with XLA's default flags. It goes on where it was stopped.
test-table: $(VENV)/has-test
	$(BIN)/python -m tests.across.table $(OPTIONS)

test-sample: $(VENV)/has-test
	$(BIN)/python -m tests.across.table --sample $(OPTIONS)

test-search: $(VENV)/has-test
	$(BIN)/python -m tests.across.search $(OPTIONS)

# Builds a copy with the address and undefined-behaviour sanitisers, and runs it with each instruction set.
test-sanitised: $(VENV)/has-test
	.ci/sanitise $(BIN)/python

test-all: test-table test-sanitised
	$(BIN)/python -m pytest -q -n 2 --dist worksteal
	JAXMATFUN_BACKEND=portable $(MAKE) test MARKS='not slow'
	AS_USERS_COMPILE=1 $(BIN)/python -m pytest -q -n 2 -m 'not slow' tests/algorithms/general/test_exponential.py tests/algorithms/hermitian/test_hermitian.py
	$(if $(NEWEST_PYTHON),,$(error The newest JAX needs Python 3.12 or later. Name one with NEWEST_PYTHON=))
	$(MAKE) test test-table MARKS='not slow' PYTHON=$(NEWEST_PYTHON) VENV=$(VENV)-newest
	$(MAKE) test-search

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	clang-format --dry-run --Werror $(CXX_FILES)
	echo $(filter %.cc,$(CXX_FILES)) | xargs -n 1 -P 2 sh -c 'clang-tidy --quiet "$$0" -- -std=c++17 $(WARNINGS) \
		-isystem "$(shell $(BIN)/python -c "import jax; print(jax.ffi.include_dir())")"'

# Runs the notebooks and stores their new outputs. With OUTPUT=folder they are left as they are.
OUTPUT ?= notebooks
notebooks: $(VENV)/has-notebooks
	$(BIN)/jupyter nbconvert --to notebook --execute --ExecutePreprocessor.record_timing=False \
		--output-dir $(OUTPUT) notebooks/*.ipynb

benchmarks: $(VENV)/has-benchmarks
	$(BIN)/python -m benchmarks $(SUITES)

performance: $(VENV)/has-benchmarks
	$(BIN)/python -m benchmarks --write $(SUITES)

# With the Python that is there, which needs JAX and PyTorch. It installs nothing. OUT is a folder for a copy of the report.
gpu:
	$(PYTHON) -m benchmarks.gpu $(if $(OUT),--copy $(OUT)) $(OPTIONS)

site: $(VENV)/has-site
	$(BIN)/python docs/make_site.py

docs: $(VENV)/has-demo
	$(BIN)/python docs/make_reference.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The kernels are built in place, once for all environments.
build/has-kernels: setup.py $(CXX_FILES) | $(BIN)/python
	rm -f jaxmatfun/_core/backend/*.so
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	mkdir -p build && touch $@

# One stamp for each extra in pyproject.toml.
$(VENV)/has-%: pyproject.toml | $(BIN)/python build/has-kernels
	JAXMATFUN_BACKEND=portable $(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
