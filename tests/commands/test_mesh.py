"""The command's report on the sample meshes: the stored ones, and those of make_meshes.py."""

import re
import runpy
import sys

import numpy as np
import pytest
from support import ROOT

from vem_petsc.__main__ import main

# The hole is bounded by eight parabolas, each of which adds 2/3 of chord times height.
ANGLE = np.pi / 8
HOLE = 8 * 0.2**2 * np.sin(ANGLE) * (np.cos(ANGLE) + 4 / 3 * (1 - np.cos(ANGLE)))
DODECAHEDRON = 3 * np.sqrt(25 + 10 * np.sqrt(5)) * (np.sqrt(5) - 1) ** 2 / 3
# The area of each sample, and a pattern that its report must match.
SAMPLES = {
    "plate.msh": (2 - HOLE, r"5 'hole' +8 edges"),
    "l_shape.vtu": (3, r"cells +48 .*boundary length +8\n.*Groups\n  none"),
    "hanging_nodes.off": (1, r"boundary length +4\n.*Repairs\n  inserted 4 hanging nodes"),
    "dodecahedron.obj": (DODECAHEDRON, r"surface mesh.*12 with 5 .*edge / h +0.618 \(cell 0\)"),
}


@pytest.fixture
def command(comm, capsys, monkeypatch):
    """A function that runs `python -m vem_petsc mesh`, and returns its status and its output."""

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["vem_petsc", "mesh", *map(str, words)])
        status = main()
        printed = capsys.readouterr()
        assert comm.rank == 0 or not printed.out + printed.err
        return status, comm.bcast(printed.out + printed.err)

    return run


def check_samples(command, folder):
    for name, (area, pattern) in SAMPLES.items():
        status, text = command(folder / name)
        assert status == 0
        assert float(re.search(r"area +(\d\S*)", text)[1]) == pytest.approx(area, rel=1e-8)
        assert re.search(pattern, text, re.DOTALL), text


@pytest.mark.parallel
def test_the_report_on_the_stored_samples(command):
    check_samples(command, ROOT / "meshes")


def test_the_script_makes_the_samples(command, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make_meshes.py", str(folder)])
    runpy.run_path(str(ROOT / "meshes" / "make_meshes.py"), run_name="__main__")
    check_samples(command, folder)


@pytest.mark.parallel
def test_a_non_convex_cell_and_a_missing_file(command, comm, folder):
    if comm.rank == 0:
        (folder / "dart.obj").write_text("v 0 0 0\nv 2 1 0\nv 0 2 0\nv 1 1 0\nf 1 2 3 4\n")
    assert re.search(r"non-convex cells +1\n", command(folder / "dart.obj")[1])

    status, text = command(folder / "absent.msh")
    assert status == 1
    assert re.fullmatch("error: .*absent.msh.*\n", text)
