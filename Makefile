PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint benchmark reproduce docs

demo: $(VENV)/.installed
	$(BIN)/jaxsurv fit frailty cgd "Surv(gap, status) ~ treat + age + (1 | center/id)"

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --dist loadgroup

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -m slow -n auto --dist loadgroup

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxsurv
	$(BIN)/lint-imports

benchmark: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks

reproduce: $(VENV)/.installed
	$(BIN)/python -m benchmarks.reproductions

docs: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@ $(VENV)/.installed
