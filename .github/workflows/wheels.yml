# NOT YET RUN. actionlint passes, but no wheel has been built by it on any platform.
#
# From `maturin generate-ci github`, cut down to the platforms for which the dependencies have
# wheels. One abi3 wheel a platform serves CPython 3.11 and later. It publishes nothing.
name: Wheels

on:
  push:
    tags:
      - "*"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheel:
    runs-on: ${{ matrix.platform.runner }}
    strategy:
      fail-fast: false
      matrix:
        platform:
          - { name: linux, runner: ubuntu-24.04, target: x86_64 }
          - { name: linux, runner: ubuntu-24.04-arm, target: aarch64 }
          - { name: macos, runner: macos-15-intel, target: x86_64 }
          - { name: macos, runner: macos-latest, target: aarch64 }
          - { name: windows, runner: windows-latest, target: x64 }
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Build the wheel
        uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.platform.target }}
          args: --release --locked --out dist
          manylinux: auto
      - name: Solve with it
        shell: bash
        run: |
          python -m pip install dist/*.whl mpi-sppy
          python examples/farmer.py
          rph solve examples/smps/pellets
          rph solve examples/bakery_pyomo.py --scenarios 50
      - uses: actions/upload-artifact@v6
        with:
          name: wheels-${{ matrix.platform.name }}-${{ matrix.platform.target }}
          path: dist

  sdist:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v6
      - name: Build the sdist
        uses: PyO3/maturin-action@v1
        with:
          command: sdist
          args: --out dist
      - uses: actions/upload-artifact@v6
        with:
          name: wheels-sdist
          path: dist
