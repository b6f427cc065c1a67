import json

import numpy as np
import pytest
from mpi4py import MPI
from support import assert_written, run_demo

from vem_petsc import io, mesh


def test_turing_on_a_mesh_file(tmp_path):
    io.write_mesh(tmp_path / "ring.obj", mesh.create_torus(MPI.COMM_SELF, 50.0, 20.0, 250))
    flags = "ring.obj", "--order", 1, "--delta", 0.01, "--t-end", 60
    (run,), _ = run_demo("demo_turing.py", tmp_path, *flags)
    assert run["last"] > 4 * run["first"]
    assert run["greatest"] > -1.5 * run["least"]  # Spots, and not stripes.
    assert_written(tmp_path, "turing")


def test_cahn_hilliard(tmp_path):
    flags = "--cells", 40, "--epsilon", 0.2, "--t-end", 0.05
    (run,), _ = run_demo("demo_cahn_hilliard.py", tmp_path, *flags)
    assert run["drift"] < 1e-10
    assert (np.diff(run["energies"]) < 0).all()
    assert_written(tmp_path, "cahn_hilliard")


def test_elasticity(tmp_path):
    runs, _ = run_demo("demo_elasticity.py", tmp_path, "--order", 2, "--levels", 2)
    assert runs[1]["rise"] == pytest.approx(7.771, rel=0.005)  # The tip of Cook's membrane.
    assert_written(tmp_path, "elasticity")


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_roof_sags_by_the_published_value(tmp_path, ranks):
    flags = "--order", 4, "--cells", 128, "--levels", 1
    (run,), _ = run_demo("demo_shell.py", tmp_path, *flags, ranks=ranks)
    assert run["cells"] == 128
    assert run["sag"] == pytest.approx(0.3006, rel=1e-3)
    assert_written(tmp_path, "shell")


def test_stokes(tmp_path):
    (run,), _ = run_demo("demo_stokes.py", tmp_path, "--order", 2, "--levels", 1)
    # These are the errors of the velocity and the pressure, as the demo has given them so far.
    assert (run["l2"], run["pressure"]) == pytest.approx((5.7e-2, 1.2e-1), rel=0.2)
    assert_written(tmp_path, "stokes")


def test_fractures(tmp_path):
    runs, _ = run_demo("demo_fractures.py", tmp_path, "--order", 1, 2, "--levels", 1, ranks=3)
    for run, tolerance in zip(runs, (1e-3, 2e-5), strict=True):
        pressures = [run[name] for name in ("bottom", "middle", "top")]
        published = [1.18448, 1.16068, 1.14565]
        assert pressures == pytest.approx(published, abs=tolerance)
    assert_written(tmp_path, "fractures")

    crossing = json.loads((tmp_path / "runs.json").read_text())["crossing"]
    # These are the L² errors of the flux at the two orders, as the demo has given them so far.
    assert [run["flux"] for run in crossing] == pytest.approx([2.74, 0.397], rel=0.02)
    assert max(run["lost"] for run in crossing) < 1e-10
    assert_written(tmp_path, "crossing_fractures")


def test_darcy(tmp_path):
    runs, _ = run_demo("demo_darcy.py", tmp_path, "--cells", 300, "--dt", 200, ranks=3)
    for run in runs:
        assert run["imbalance"] < 1e-9
        assert run["lost"] < 1e-10
        assert run["pumped"] > 0.3
    assert 0 <= runs[0]["least"] < runs[0]["greatest"] <= 1
    assert_written(tmp_path, "darcy")


def test_shallow_water(tmp_path):
    pytest.importorskip("slepc4py")
    runs, _ = run_demo("demo_shallow_water.py", tmp_path, "--order", 2, "--t-end", 0.5)
    assert max(run[name] for run in runs for name in ("mass", "energy")) < 1e-9
    assert min(runs[1]["velocity_order"], runs[1]["height_order"]) > 1.85
    assert runs[1]["frequency"] < 1e-3
    assert_written(tmp_path, "shallow_water")


def test_hodge(tmp_path):
    pytest.importorskip("slepc4py")
    runs, _ = run_demo("demo_hodge.py", tmp_path, "--order", 2, "--cells", 60, ranks=3)
    assert [run["harmonic"] for run in runs] == [2, 2]
    assert runs[0]["next"] == pytest.approx(runs[1]["next"], rel=0.01)
    assert min(runs[1]["harmonic_error_order"], runs[1]["sum_error_order"]) > 1.7
    assert_written(tmp_path, "hodge")


def test_the_polarising_cell_keeps_its_mass_and_pins_its_fronts(tmp_path):
    flags = "--cells", 100, "--t-end", 120, "--dt", 4
    (run,), _ = run_demo("demo_polarization.py", tmp_path, *flags, ranks=3)
    assert abs(run["drift"]) < 1e-12
    assert 0.2 < run["share"] < 0.5

    # A front stands still where the integral of f between the two states vanishes: b = 1.807.
    b = 1.807
    low, _, high = np.sort(np.roots([-1, 1.067 * b, -1, 0.067 * b]))
    assert [run["least"], run["greatest"]] == pytest.approx([low, high], abs=0.03)
    assert_written(tmp_path, "polarization")


def test_the_river_carries_all_the_rain(tmp_path):
    runs, _ = run_demo("demo_river.py", tmp_path, "--order", 1, 3, "--levels", 1, ranks=3)
    assert max(abs(run["lost"]) for run in runs) < 1e-10
    assert runs[1]["discharge"] == pytest.approx(1, abs=1e-3)
    assert_written(tmp_path, "river")
