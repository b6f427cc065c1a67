"""The benchmarks time what they say."""

import importlib

from mpi4py import MPI
from support import ROOT

from vem_petsc.batches.batch import Batch


def test_no_round_finds_projectors_in_the_cache(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    ours = importlib.import_module("with_vem_petsc")
    made = []
    make = Batch.__init__

    def counted(*arguments):
        made.append(None)
        make(*arguments)

    monkeypatch.setattr(Batch, "__init__", counted)
    msh = ours.create_mesh(MPI.COMM_SELF, 30)
    counts = []
    for _ in range(2):
        made.clear()
        assert ours.solve(msh, 3)["error"] < 0.01
        counts.append(len(made))
    assert counts[0] == counts[1] > 0


def test_every_phase_of_an_assembly_is_seen(monkeypatch):
    """The phases are private functions, which a change of the package may move."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    ours, phases = map(importlib.import_module, ("with_vem_petsc", "phases"))
    msh = ours.create_mesh(MPI.COMM_SELF, 30)
    seconds = phases.seconds_of(lambda: ours.create_problem(msh, 3).assemble())
    assert set(seconds) == {*phases.PHASES, "other"}
