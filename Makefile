PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint

demo: .venv/test
	$(BIN)/odeml example lorenz63 demo --force
	$(BIN)/odeml fit demo/lorenz63.odeml demo/lorenz63.csv -o demo/fit

test: .venv/test
	$(BIN)/pytest -q -n 2

test-slow: .venv/dev
	$(BIN)/pytest -q -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One stamp file for each extra of pyproject.toml.
.venv/test .venv/dev: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[$(@F)]"
	touch $@
