"""The benchmarks time what they say."""

import importlib

from mpi4py import MPI
from support import ROOT

from vem_petsc.batches.batch import Batch


def test_a_repeated_solve_builds_its_batches_again(monkeypatch):
    """A round that found the projectors of the last one in a cache would seem too fast."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    ours = importlib.import_module("with_vem_petsc")
    batches = []
    initialize = Batch.__init__

    def counted(*arguments):
        batches.append(None)
        initialize(*arguments)

    monkeypatch.setattr(Batch, "__init__", counted)
    msh = ours.create_mesh(MPI.COMM_SELF, 30)
    counts = []
    for _ in range(2):
        batches.clear()
        assert ours.solve(msh, 3)["error"] < 0.01
        counts.append(len(batches))
    assert counts[0] == counts[1] > 0


def test_every_phase_of_an_assembly_is_seen(monkeypatch):
    """The phases are private functions, which a change of the package may move."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    ours = importlib.import_module("with_vem_petsc")
    phases = importlib.import_module("phases")
    msh = ours.create_mesh(MPI.COMM_SELF, 30)
    seconds = phases.seconds_of(lambda: ours.create_problem(msh, 3).assemble())
    assert set(seconds) == {*phases.PHASES, "other"}
