VENV ?= .venv
RANKS ?= 8
RUN = PATH="$(abspath $(VENV))/bin:$$PATH"

.PHONY: setup demo test lint benchmark

setup: $(VENV)/ready

$(VENV)/ready: pyproject.toml constraints.txt scripts/setup.sh
	PYTHON="$(PYTHON)" sh scripts/setup.sh "$(VENV)"

demo: setup
	$(RUN) mpirun -n $(RANKS) python demos/demo_sphere.py $(ARGS)

test: setup
	$(RUN) python -m pytest $(ARGS)

lint: setup
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

benchmark: setup
	$(RUN) python benchmarks/run.py $(ARGS)
