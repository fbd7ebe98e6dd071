PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# The folder of real data sets, for the benchmarks that need them; see docs/benchmarks.md.
DATA ?=

.PHONY: install demo test test-types test-quick test-slow bench

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "FlowRec needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[neural,s3,dev]'
	@$(BIN)/python -c 'import lightgbm' 2>/dev/null || { echo "LightGBM needs OpenMP: install libgomp1, or libomp on macOS"; exit 1; }
	touch $@

demo: $(READY)
	$(BIN)/flowrec run configs/demo.yaml

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	@$(MAKE) --no-print-directory --jobs 2 test-types test-quick

test-types: $(READY)
	$(BIN)/mypy

# With the bytecode written first, the many processes that tests start need not each compile the package.
test-quick: $(READY)
	$(BIN)/python -m compileall -q flowrec tasks flows
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadgroup -m slow

bench: $(READY)
	$(BIN)/python -m benchmarks.solvers $(if $(DATA),--data $(DATA))
	$(BIN)/python -m benchmarks.updates
