name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run
      - run: make test-oldest-napari
      - run: make demo
      - run: make dist

  # The tests alone, where users differ from the job above. These jobs have not been run yet.
  elsewhere:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: windows-latest, python: "3.12", qt: pyqt6, resolution: highest }
          - { os: macos-latest, python: "3.12", qt: pyqt6, resolution: highest }
          - { os: ubuntu-24.04-arm, python: "3.12", qt: pyqt6, resolution: highest }
          - { os: ubuntu-latest, python: "3.12", qt: pyside6, resolution: highest }
          - { os: ubuntu-latest, python: "3.11", qt: pyqt6, resolution: lowest-direct }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os == 'Linux'
        run: make display
      - if: runner.os == 'Windows'
        uses: pyvista/setup-headless-display-action@v3 # OpenGL in software.
      - run: pip install uv
      - run: uv pip install --system --resolution ${{ matrix.resolution }} -e ".[${{ matrix.qt }},cluster]"
      - run: uv pip install --system --group dev
      - run: pytest --numprocesses 2 --dist worksteal
