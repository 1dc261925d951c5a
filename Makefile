# Each target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
ENGINE ?= numba
VENV := .venv
LOWEST := .venv-lowest
RUN := $(VENV)/bin/python -m
INSTALL := $(RUN) pip install --quiet --disable-pip-version-check --editable
PYTEST := pytest -n auto --maxprocesses 4 --dist loadfile
METADATA := setup.cfg pyproject.toml

.PHONY: demo test test-all lowest lint docs benchmark clean
# The targets share one environment, which two pips must not write at once.
.NOTPARALLEL:

demo: $(VENV)/has-fast
	$(RUN) jmstats.demo

# Whole files go to each process, since their tests share fits. ARGS=-n0 runs them in one.
# They use the compiled kernels, or with ENGINE=numpy the code that those stand in for.
test: SELECTED := -m "not slow"
test test-all: $(VENV)/has-test
	$(RUN) jmstats.compiled
	JMSTATS_ENGINE=$(ENGINE) $(RUN) $(PYTEST) $(SELECTED) $(ARGS)

# All the tests on NumPy, in a second environment at the lowest versions that setup.cfg allows.
lowest: $(LOWEST)/ready
	$(LOWEST)/bin/python -m jmstats.compiled
	JMSTATS_ENGINE=numpy $(LOWEST)/bin/python -m $(PYTEST) $(ARGS)

# The test extra brings the libraries whose types the source refers to.
lint: $(VENV)/has-test $(VENV)/has-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy jmstats
	$(VENV)/bin/lint-imports --no-cache

# Always afresh, since the gallery and the reference come from the code. A warning is an error.
docs: $(VENV)/has-docs $(VENV)/has-plot $(VENV)/has-bayes
	$(RUN) sphinx --quiet --fresh-env --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

benchmark: $(VENV)/has-plot $(VENV)/has-fast
	$(RUN) benchmarks $(or $(ARGS),speed)

clean:
	rm -rf $(VENV) $(LOWEST) build dist jmstats.egg-info

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 10) or sys.exit("jmstats needs Python 3.10 or later. Name one with: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

# Those versions have no wheels for Python 3.12 or later.
$(LOWEST)/ready: $(METADATA) .ci/lowest.py
	@for python in $(PYTHON) python3.10 python3.11; do \
		if $$python -c 'import sys; sys.exit(sys.version_info[:2] not in ((3, 10), (3, 11)))' 2>/dev/null; \
		then exec $$python -m venv --clear $(LOWEST); fi; \
	done; echo "The lowest versions need Python 3.10 or 3.11. Name one with: make lowest PYTHON=..." >&2; exit 1
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --prefer-binary \
		--constraint $(LOWEST)/constraints.txt --editable '.[test]'
	@touch $@

$(VENV)/has-%: $(VENV)/created $(METADATA)
	$(INSTALL) '.[$*]'
	@touch $@
