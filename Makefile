# Needs Python 3.11 or later, cargo, make and a C compiler. All else goes into .venv and target.
PYTHON ?= python3
BIN := .venv/bin
RUST := Cargo.toml Cargo.lock $(shell find rust -name Cargo.toml -o -path '*/src/*.rs')

# The linear algebra in the tests is small, and idle BLAS threads would take the solvers' cores.
export OPENBLAS_NUM_THREADS := 1
export PYO3_PYTHON := $(CURDIR)/$(BIN)/python

.PHONY: demo test test-python test-rust test-slow lint docs package bench bench-quick clean

demo: .venv/built
	$(BIN)/python examples/hydro.py

# Each language's tests run even if the other's fail.
test:
	$(MAKE) --no-print-directory --keep-going --jobs=1 test-python test-rust

# Three processes for two cores, since the tests on clusters sleep for most of their time.
test-python: .venv/built .venv/tools
	$(BIN)/pytest --numprocesses 3 --dist loadfile --durations 10

test-slow: .venv/built .venv/tools
	$(BIN)/pytest --numprocesses 2 -m slow

test-rust:
	cargo test --locked

# Clippy takes the release profile, whose macros are built already.
lint: .venv/built .venv/tools
	cargo fmt --all --check
	cargo clippy --release --locked --workspace --all-targets -- -D warnings
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest --mypy-config-file pyproject.toml rph._core

# The manual, as a site in site/. A broken link or docstring fails it.
docs: .venv/docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Builds the sdist and the wheel, and tries that in a clean environment without the extras.
package: .venv/pip
	bash .ci/package

bench: .venv/built .venv/tools .venv/peers
	cargo bench --locked --package rph-benches
	$(BIN)/pytest benches
	set -e; for name in $(BENCHES); do $(BIN)/python benches/$$name.py; done

bench-quick: .venv/built .venv/tools .venv/peers
	cargo bench --locked --package rph-benches -- --quick
	$(BIN)/pytest benches --benchmark-max-time=0.1 --benchmark-min-rounds=1
	set -e; for name in $(BENCHES); do $(BIN)/python benches/$$name.py --quick; done

BENCHES := compile simplex compare networks long_horizons oracle_replay scaling mpisppy_examples mpisppy_hydro mpisppy_lshaped ipopt_threads integers across daily cluster paper

clean:
	rm -rf .venv target dist site python/rph/_core.*.so

.venv/pip:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check "pip>=25.1" "maturin>=1.9.4,<2"
	touch $@

.venv/tools .venv/docs .venv/peers: .venv/pip pyproject.toml
	$(BIN)/pip install --quiet --group $(@F)
	touch $@

.venv/built: .venv/pip pyproject.toml $(RUST)
	env -u CONDA_PREFIX VIRTUAL_ENV="$(CURDIR)/.venv" $(BIN)/maturin develop --release --locked
	touch $@
