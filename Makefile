PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := torch==2.13.0
BUILD := --no-build-isolation --config-settings=build-dir=build/package
# Without a GPU, the kernels of one architecture check as much as those of all.
ONE_ARCHITECTURE := $(if $(CUDAARCHS)$(shell command -v nvidia-smi),,CUDAARCHS=80-real)
PORTABLE := --config-settings=cmake.define.STATSTOCH_PORTABLE
PYTEST := pytest --numprocesses=2 --dist=worksteal
LIBRARIES = $(shell $(BIN)/python -c "import sysconfig; print(sysconfig.get_path('purelib'))")
# Prints the names of an extra's packages, or else those of the package's own requirements.
REQUIREMENTS = $(BIN)/python -c "import sys, tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
  print(*project['optional-dependencies'].get(sys.argv[-1], project['dependencies']))"
# The install is editable, so only these call for a new build.
SOURCES := pyproject.toml CMakeLists.txt $(shell find cpp cuda -type f)
NATIVE := $(shell find cpp cuda tests -name '*.[ch]pp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')

# The tests whose results may depend on the compiler.
OF_THE_KERNELS := $(addprefix tests/,kernels/test_buffers.py kernels/test_fluctuation_step.py statistics/test_flux.py \
  statistics/test_simulation.py surrogate/reduced/test_steppers.py surrogate/matrix/test_matrix_kernel.py) \
  $(addprefix tests/systems/test_,derivatives.py integrate.py linearisation.py noise.py quadratic.py spectral.py)

# Packages are installed without bytecode, so Python must keep what it compiles, or each process would do it anew.
unexport PYTHONDONTWRITEBYTECODE

# `make test TESTS=tests/files` runs those of one folder.
.PHONY: demo test docs lint format bench wheel wheel-test portability clang neon macos clean

demo: $(VENV)/.package
	$(BIN)/statstoch demo --overwrite

test: $(VENV)/.package $(VENV)/.tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST) $(TESTS)

lint: $(VENV)/.package $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build

format: $(VENV)/.tools
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

# `make bench AGAINST=<commit>` names the earlier commit; by default it is the last one.
AGAINST ?= HEAD
bench: $(VENV)/.package
	$(BIN)/python benchmarks/against_commit.py $(AGAINST)
	$(BIN)/pip install --quiet --only-binary heyoka $$($(REQUIREMENTS) peers)
	$(BIN)/statstoch bench --full --output statstoch-bench --overwrite

wheel: $(VENV)/.package $(VENV)/.tools
	rm -rf build/wheel dist
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir build/wheel . $(BUILD) $(PORTABLE)=ON
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl
	$(BIN)/auditwheel show dist/*.whl

# The main job, from the wheel alone, in a fresh environment with the oldest libraries that it allows.
wheel-test: wheel
	$(PYTHON) -m venv --clear build/oldest
	build/oldest/bin/pip install --quiet --no-compile $(TORCH) $$($(PYTHON) tests/wheel/oldest.py) dist/*.whl
	build/oldest/bin/python -I tests/wheel/main_job.py

# On Debian, with clang, g++-aarch64-linux-gnu and qemu-user installed.
portability: clang neon macos

# The plain interpreter borrows the environment's libraries without its editable install, which would hide this build.
clang: $(VENV)/.package $(VENV)/.tools
	CXX=clang++ STATSTOCH_CUDA=OFF $(BIN)/pip install --quiet --no-deps --no-build-isolation --upgrade \
	  --config-settings=build-dir=build/clang --target build/clang-package .
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=$(abspath build/clang-package):$(LIBRARIES) $(PYTHON) -m $(PYTEST) \
	  -k "not emulated and not from_equilibrium_to_response" $(OF_THE_KERNELS)

neon: $(VENV)/.tools
	cd tests && $(abspath $(BIN))/python -m native.arm neon

macos: $(VENV)/.tools
	$(BIN)/pip install --quiet --no-compile ziglang
	cd tests && $(abspath $(BIN))/python -m native.arm macos

clean:
	rm -rf $(VENV) build dist

$(VENV)/.created:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet scikit-build-core pybind11 ninja cmake
	touch $@

# Without isolation the headers keep their paths, so a later build compiles only what has changed.
$(VENV)/.package: $(VENV)/.created $(SOURCES)
	$(BIN)/pip install --quiet --no-compile $(TORCH) $$($(REQUIREMENTS)) & download=$$!; \
	  $(ONE_ARCHITECTURE) $(BIN)/pip install --quiet --no-compile --no-deps --editable . $(BUILD) $(PORTABLE)=OFF \
	  && wait $$download
	touch $@

$(VENV)/.tools: $(VENV)/.created requirements-dev.txt
	$(BIN)/pip install --quiet --no-compile -r requirements-dev.txt
	touch $@

# ruff lays out the signatures of the reference.
$(VENV)/.docs: $(VENV)/.tools requirements-docs.txt
	$(BIN)/pip install --quiet --no-compile -r requirements-docs.txt
	touch $@
