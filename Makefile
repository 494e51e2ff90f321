PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test pytest test-quick test-stress test-browser lint bench bench-intervals mutants constraints

demo: .venv/has-chem97
	$(BIN)/manyarms demo chem97

# Side by side, since mypy alone would leave a core idle.
test: .venv/has-test
	$(MAKE) --no-print-directory -j2 lint pytest

pytest: .venv/has-test
	$(BIN)/pytest -q -n 2 --dist loadgroup

test-quick: .venv/has-test
	$(BIN)/pytest -q -n 2 -m 'not coverage' tests/formulas tests/estimation

test-stress: .venv/has-test
	$(BIN)/pytest -q -m stress

# Needs Chromium on the PATH.
test-browser: .venv/has-test
	$(BIN)/pytest -q -m browser

# The code folders install under `manyarms`, and mypy has to see them there.
lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typed/manyarms
	for folder in estimation flows sql tasks; do ln -sfn ../../../$$folder build/typed/manyarms/$$folder; done
	ln -sf ../../../package/__init__.py build/typed/manyarms/
	MYPYPATH=build/typed $(BIN)/mypy -p manyarms

docs: .venv/has-test
	$(BIN)/python docs/tables.py

bench: .venv/has-bench .venv/has-chem97
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/commands.py

bench-intervals: .venv/has-chem97
	$(BIN)/python benchmarks/intervals.py
	$(BIN)/python benchmarks/placebos.py
	$(BIN)/python benchmarks/posteriors.py
	$(BIN)/python benchmarks/crossed.py
	$(BIN)/python benchmarks/real_schools.py
	$(BIN)/python benchmarks/chem97.py

mutants: .venv/has-test
	rm -f build/mutants.pickle
	$(BIN)/python benchmarks/mutants.py mechanisms
	$(BIN)/python benchmarks/mutants.py random

constraints: $(BIN)/uv
	$(BIN)/uv pip compile -q pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate -o constraints.txt

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check uv

# An editable install compiles only the libraries, and Python may be told never to keep bytecode.
.venv/has-%: pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv pip install -q --python $(BIN)/python --compile-bytecode -c constraints.txt -e '.[$*]'
	$(BIN)/python -m compileall -q estimation flows sql tasks
	touch $@
