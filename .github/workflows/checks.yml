name: Checks

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  make:
    name: make ${{ matrix.targets }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.11", targets: lint docs wheel-check }
          - { os: ubuntu-latest, python: "3.13", targets: test test-triton test-slow }
          - { os: ubuntu-latest, python: "3.11", targets: test-other-rounding }
          - { os: ubuntu-latest, python: "3.11", targets: test-clang sanitize }
          - { os: ubuntu-latest, python: "3.10", targets: test-oldest }
          - { os: ubuntu-24.04-arm, python: "3.12", targets: test }
          - { os: macos-latest, python: "3.12", targets: test }
          - { os: windows-latest, python: "3.12", targets: test }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os == 'Windows'
        run: choco install make
      - run: make PYTHON=python ${{ matrix.targets }}

  wheels:
    name: Wheels on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install cibuildwheel && python -m cibuildwheel --output-dir dist
      - uses: actions/upload-artifact@v4
        with:
          name: wheels-${{ matrix.os }}
          path: dist/*.whl
