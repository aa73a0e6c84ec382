PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NEWEST_PYTHON ?= $(shell .ci/newest-python)
CXX_FILES = $(wildcard native/*.cc native/*.h native/*/*.cc native/*/*.h)
PYTEST = -m pytest -q -n auto --dist worksteal
NEWEST = $(VENV)-newest
CUDA = $(VENV)-cuda
WARNINGS = -Wall -Wextra -Werror

.PHONY: gpu demo examples test test-all lint notebooks benchmarks performance docs site

demo: $(VENV)/has-demo
	$(BIN)/python examples/benzene.py

examples: $(VENV)/has-demo
	for script in examples/*.py; do $(BIN)/python $$script || exit; done

test: $(VENV)/has-test
	$(BIN)/python $(PYTEST) -m 'not (ci or slow)' $(OPTIONS)

# It goes on where it was stopped.
test-all: $(VENV)/has-test
	$(if $(NEWEST_PYTHON),,$(error The newer versions of JAX need Python 3.12 or later. Name one with NEWEST_PYTHON=))
	$(BIN)/python $(PYTEST) --resume
	JAXMATFUN_BACKEND=portable $(BIN)/python $(PYTEST) --resume -m 'not (ci or slow)' tests/algorithms tests/across/test_large_batches.py
	AS_USERS_COMPILE=1 $(BIN)/python $(PYTEST) --resume -m 'not slow' tests/across/test_table.py \
		tests/algorithms/general/test_exponential.py tests/algorithms/hermitian/test_hermitian.py
	AS_USERS_COMPILE=1 $(BIN)/python $(PYTEST) --resume tests/across/test_search.py -k accelerator
	$(MAKE) $(NEWEST)/has-test VENV=$(NEWEST) PYTHON=$(NEWEST_PYTHON)
	$(NEWEST)/bin/python $(PYTEST) --resume -m 'not (ci or slow)'
	$(NEWEST)/bin/python $(PYTEST) --resume -m ci tests/across/test_table.py
	$(MAKE) $(CUDA)/has-cuda VENV=$(CUDA) PYTHON=$(NEWEST_PYTHON)
	JAX_PLATFORMS=cpu $(CUDA)/bin/python $(PYTEST) --resume tests/devices/test_gpu_compile.py tests/core/test_private_names.py
	.ci/sanitise $(BIN)/python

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
