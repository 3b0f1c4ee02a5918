PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find python cpp cuda -type f -not -path '*/__pycache__/*')
NATIVE := $(shell find cpp cuda tests -name '*.[ch]pp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')

.PHONY: demo test lint format bench clean

demo: $(VENV)/.package
	$(BIN)/statstoch demo --overwrite

test: $(VENV)/.package $(VENV)/.tools
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

lint: $(VENV)/.package $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

format: $(VENV)/.tools
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

bench: $(VENV)/.package
	$(BIN)/pip install --quiet '.[peers]' --config-settings=build-dir=build/package
	$(BIN)/statstoch bench --full --output statstoch-bench --overwrite

clean:
	rm -rf $(VENV) build

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==2.13.0
	touch $@

$(VENV)/.package: $(VENV)/.torch $(SOURCES)
	$(BIN)/pip install --quiet . --config-settings=build-dir=build/package
	touch $@

$(VENV)/.tools: $(VENV)/.torch requirements-dev.txt
	$(BIN)/pip install --quiet -r requirements-dev.txt
	touch $@
