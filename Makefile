# Every target sets up what it needs: uv, the environment and, with no display, Xvfb.
UV := $(shell command -v uv 2>/dev/null || echo .tools/bin/uv)
BIN := .venv/bin
READY := .venv/ready
NAPARI := 0.6.6
JOBS := 2

.PHONY: demo test quick-test test-oldest-napari lint docs scorecard benchmark paper screenshots settings dist lock display

demo: $(READY) display
	$(BIN)/python scripts/demo.py

test: $(READY) display
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

quick-test:
	$(MAKE) test ARGS="-m 'not slow and not gui' $(ARGS)"

# The viewer's tests beside another napari, in an environment of their own. NAPARI= names it.
# It is installed first, as a user's is, and the plugin must then leave it in place.
# Each file gets a process, as napari 0.6.6 holds on to closed windows.
test-oldest-napari: OLD = build/napari-$(NAPARI)
test-oldest-napari: display | $(UV)
	$(UV) venv --quiet --allow-existing --python ">=3.11" $(OLD)
	$(UV) pip install --quiet --compile-bytecode --python $(OLD) "napari[pyqt6]==$(NAPARI)"
	$(UV) pip install --quiet --compile-bytecode --python $(OLD) -e . --group dev
	$(OLD)/bin/python -c "import napari; assert napari.__version__ == '$(NAPARI)'"
	find tests/widgets tests/layers -name 'test_*.py' \
		| OPENBLAS_NUM_THREADS=1 xargs -n 1 -P $(JOBS) $(OLD)/bin/pytest --quiet $(ARGS)

lint: $(READY) display
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/npe2 validate --imports src/napari_nlmsb/napari.yaml

docs: $(READY)
	$(BIN)/mkdocs build --strict

screenshots: $(READY) display
	$(UV) pip install --quiet --python .venv -r requirements.lock --group bench
	$(BIN)/python scripts/screenshots.py
	$(BIN)/python scripts/figures.py

settings: $(READY)
	$(BIN)/python scripts/settings_page.py

dist: | $(UV)
	$(UV) build

scorecard: $(READY)
	$(UV) pip install --quiet --python .venv -r requirements.lock --group bench
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.scorecard $(DATA) $(ARGS)

# Like the scorecard, both fetch their images unless they get DATA=folder,
# and rewrite the tables with ARGS=--write-docs.
benchmark paper: $(READY) display
	$(UV) pip install --quiet --python .venv -r requirements.lock --group bench
	$(BIN)/python -m benchmarks $(DATA) $(filter paper,$@) $(ARGS)

# The lock names versions only, so that it works with any package index.
lock: | $(UV)
	$(UV) pip compile --quiet --universal --python-version 3.11 --no-annotate \
		--custom-compile-command "make lock" --extra pyqt6 --extra cluster --group dev \
		pyproject.toml -o requirements.lock

display:
	@sh scripts/system-packages.sh display

$(READY): pyproject.toml requirements.lock | $(UV)
	$(UV) venv --quiet --allow-existing --python ">=3.11" .venv
	$(UV) pip install --quiet --compile-bytecode --python .venv -r requirements.lock -e .
	@touch $@

.tools/bin/uv:
	@sh scripts/system-packages.sh python
	python3 -m venv .tools
	.tools/bin/pip install --quiet uv
