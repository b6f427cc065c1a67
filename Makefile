VENV ?= .venv
RANKS ?= 8
# A conda environment would otherwise prefer the packages in the user's home folder to its own.
RUN = PATH="$(abspath $(VENV))/bin:$$PATH" PYTHONNOUSERSITE=1

.PHONY: setup demo test generated catalogue test-debian lint benchmark figures docs reference gallery dist image

setup: $(VENV)/ready

$(VENV)/ready: environment.yml pyproject.toml constraints.txt scripts/setup.sh
	PYTHON="$(PYTHON)" sh scripts/setup.sh "$(VENV)"

demo: setup
	$(RUN) mpirun -n $(RANKS) python demos/demo_sphere.py $(ARGS)

# The tests start hundreds of processes, which must be allowed to share their bytecode.
test: setup
	$(RUN) OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		python -m pytest --numprocesses 2 --maxschedchunk 1 $(ARGS)

# Problems from the seeds in a range, each against a dense solution.
SEEDS ?= 0 500
generated: setup
	$(RUN) OMP_NUM_THREADS=1 PYTHONPATH=tests python -m generated $(SEEDS)

# Textbook formulations at every order, with DOLFINx's errors beside ours.
catalogue: RANKS = 1
catalogue: setup
	$(RUN) OMP_NUM_THREADS=1 PYTHONPATH=tests mpirun -n $(RANKS) python -m catalogue $(ARGS)

lint: setup
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

# NGSolve and ANUGA bring their own BLAS and numpy, so each gets an environment of its own.
PACKAGES_ngsolve = ngsolve==6.2.2608 scipy
PACKAGES_anuga = anuga==4.1.0
$(VENV)-%/ready: | $(VENV)/ready
	$(VENV)/bin/python -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet $(PACKAGES_$*)
	touch $@

benchmark: setup $(VENV)-ngsolve/ready $(VENV)-anuga/ready
	$(RUN) python benchmarks/run.py --ngsolve $(VENV)-ngsolve/bin/python \
		--anuga $(VENV)-anuga/bin/python $(ARGS)
ifeq ($(ARGS),)
	$(RUN) python benchmarks/importing.py
	$(RUN) python benchmarks/defaults.py
endif

# Every command of docs/results.md and docs/performance.md, with its output in build/figures.
figures: setup
	$(RUN) OMP_NUM_THREADS=1 python scripts/figures.py $(ARGS)

test-debian:
	sh scripts/test-debian.sh $(ARGS)

# Every warning is an error, and a link to a missing page, heading or file gives one.
docs reference: setup
	$(RUN) sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

gallery: setup
	$(RUN) OMP_NUM_THREADS=1 python scripts/gallery.py $(ARGS)

dist: setup
	$(RUN) python -m build

image:
	sh docker/image.sh $(ARGS)
