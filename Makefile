# Each target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
VENV := .venv
RUN := $(VENV)/bin/python -m
INSTALL := $(RUN) pip install --quiet --disable-pip-version-check --editable
METADATA := setup.cfg pyproject.toml

.PHONY: demo test lint benchmark clean
# The targets share one environment, which two pips must not write at once.
.NOTPARALLEL:

demo: $(VENV)/has-package
	$(RUN) jmstats.demo

# Whole files go to each process, since their tests share fits. ARGS=-n0 runs them in one.
test: $(VENV)/has-test
	$(RUN) pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

# The test extra brings the libraries whose types the source refers to.
lint: $(VENV)/has-test $(VENV)/has-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy jmstats

benchmark: $(VENV)/has-plot
	$(RUN) benchmarks $(or $(ARGS),speed)

clean:
	rm -rf $(VENV) build dist jmstats.egg-info

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 10) or sys.exit("jmstats needs Python 3.10 or later. Name one with: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/has-package: $(VENV)/created $(METADATA)
	$(INSTALL) .
	@touch $@

$(VENV)/has-%: $(VENV)/created $(METADATA)
	$(INSTALL) '.[$*]'
	@touch $@
