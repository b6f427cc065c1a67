"""Tests marked `parallel` run here on one rank, and again under mpirun; see test_ranks.py."""

import contextlib
import gc
import os
import sys
import tempfile
import time
from pathlib import Path

import h5py  # noqa: F401 - If imported after DOLFINx, h5py binds to DOLFINx's HDF5 and fails.
import pytest
from hypothesis import settings
from mpi4py import MPI

# The wheel of VTK has its own libxml2. If it is loaded after DOLFINx has been at work, some of its
# calls bind to conda's libxml2 instead, and it crashes.
with contextlib.suppress(ImportError):
    import vtkmodules.vtkIOXdmf2  # noqa: F401

WORLD = MPI.COMM_WORLD

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if WORLD.size > 1:  # Ranks that share a folder trip over each other when they clean it.
        parent = config.option.basetemp or tempfile.mkdtemp()
        config.option.basetemp = os.path.join(parent, f"rank-{WORLD.rank}")
    worker = getattr(config, "workerinput", None)
    if worker:
        keep_to_one_core(int(worker["workerid"].removeprefix("gw")), worker["workercount"])


def keep_to_one_core(worker, workers):
    """If there is one pytest worker for each core, pin the worker and its ranks to one core.

    A waiting rank then yields that core to the next rank at once. If the ranks of all workers
    competed for all cores, it would have to spin or to sleep, and both are slower. The environment
    variables are those of MPICH 5.
    """
    vendor, version = MPI.get_vendor()
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if vendor == "MPICH" and version >= (5,) and len(cores) == workers:
        os.sched_setaffinity(0, {cores[worker]})
        os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "0"
        os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
        os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "1"


def pytest_collection_finish():
    gc.freeze()  # The garbage collector need not walk the libraries' objects again and again.


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name != "test_ranks.py")  # The longest tests go first.
    if WORLD.size > 1:
        items[:] = [item for item in items if WORLD.size in marked_rank_counts(item)]


def marked_rank_counts(item):
    """The numbers of ranks that a test's `parallel` mark asks for. A bare mark asks for 3."""
    mark = item.get_closest_marker("parallel")
    if mark is None:
        return ()
    return mark.args or (3,)


def pytest_runtest_logreport(report):
    if report.failed and WORLD.size > 1:  # The other ranks may be waiting for this one.
        print(
            f"rank {WORLD.rank}: {report.nodeid}\n{report.longreprtext}",
            file=sys.__stderr__,
            flush=True,
        )
        time.sleep(1)  # mpirun would otherwise drop the message that it has not yet passed on.
        WORLD.Abort(1)


@pytest.fixture
def comm():
    return WORLD


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield WORLD.bcast(tmp_path)
    WORLD.Barrier()


@pytest.fixture(scope="session")
def public_data():
    """The folder of public meshes and terrains, which are not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("VEM_PETSC_DATA", default))
    if not (path / "expected.json").exists():
        pytest.skip("no public data; VEM_PETSC_DATA names its folder")
    return path


@pytest.fixture
def always_multigrid(monkeypatch):
    """Make the default solver choose multigrid even on small meshes."""
    direct = "vem_petsc.fem.petsc.preconditioners.direct"
    monkeypatch.setattr(f"{direct}.SMALL", 0)
    monkeypatch.setattr(f"{direct}._CHEAP", (0, 0))
