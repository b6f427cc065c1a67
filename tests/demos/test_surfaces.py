import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import ROOT, assert_written, run_demo, run_python, spectrum

from vem_petsc import mesh


def test_dziuks_surface_reaches_every_order(tmp_path):
    runs, _ = run_demo("demo_implicit.py", tmp_path, "--levels", 2)
    finest = [run for run in runs if run["level"] == 1]
    assert [run["order"] for run in finest] == [1, 2, 3, 4]
    for run, bound in zip(finest, (2e-2, 1e-3, 1e-4, 1e-5), strict=True):
        assert run["l2_order"] > run["order"] + 0.7
        assert run["l2"] < bound
    assert (tmp_path / "output" / "implicit.png").exists()


def test_the_decay_on_the_landscape_balances_the_source(tmp_path):
    (run,), _ = run_demo("demo_terrain.py", tmp_path, "--levels", 1)
    assert run["decayed"] == pytest.approx(1, abs=1e-5)
    assert run["l2"] < 2e-4
    assert np.hypot(*np.subtract(run["source"], (501_500, 5_101_000))) < 10
    assert (tmp_path / "output" / "terrain.png").exists()

    arguments = ROOT / "demos" / "demo_terrain.py", "output/landscape.asc", "--source", 0, 0
    output = run_python(*arguments, cwd=tmp_path, check=False)
    assert "has no data at the source" in output
    assert "Traceback" not in output


def test_the_smooth_pebble_has_the_spectrum_of_its_formula(tmp_path):
    pytest.importorskip("slepc4py")
    (run,), _ = run_demo("demo_scan.py", tmp_path, "--order", 3)
    assert_written(tmp_path, "scan")

    sphere = mesh.create_sphere(MPI.COMM_SELF, 200)
    x, y, z = ufl.SpatialCoordinate(sphere)
    radius = 1 + 0.18 * ufl.sin(3 * x + 1) * ufl.cos(3 * y) + 0.12 * ufl.sin(4 * z + 2 * y)
    pebble = mesh.deform(sphere, radius * ufl.as_vector([x, 1.3 * y, 0.8 * z]))
    assert run["eigenvalues"][1:4] == pytest.approx(spectrum(pebble, 4, 3), rel=5e-4)


def test_the_mug_stores_the_heat_that_its_bottom_gets(tmp_path):
    (run,), _ = run_demo("demo_cad.py", tmp_path, "--order", 2, ranks=2)
    assert run["stored"] == pytest.approx(1, abs=1e-4)
    heated_area = np.pi * 28**2
    heat_per_area = 100 * (1 - np.exp(-0.6))  # This is τ (1 - exp(-t/τ)).
    mean_temperature = heated_area * heat_per_area / run["area"]
    assert mean_temperature < run["rms"] < 1.5 * mean_temperature
    assert_written(tmp_path, "cad")

    output = run_python(ROOT / "demos" / "demo_cad.py", "--heated", 9, cwd=tmp_path, check=False)
    assert "among the part's faces, [1, 2, 3, 4, 5]" in output
    assert "Traceback" not in output


def test_the_moving_ellipsoid_has_its_order_and_keeps_its_mass(tmp_path):
    (_, run), _ = run_demo("demo_moving.py", tmp_path, "--order", 2, "--cells", 30)
    assert run["l2_order"] > 2.7
    assert abs(run["drift"]) < 1e-12
    assert_written(tmp_path, "moving")


def test_spots_form_on_the_growing_surface(tmp_path):
    (run,), _ = run_demo("demo_growth.py", tmp_path, "--cells", 80, "--t-end", 1.5)
    assert run["least"] < 0.5 and run["greatest"] > 2  # The uniform state is 1.

    # The peanut is a surface of revolution.
    angles = np.linspace(0, np.pi, 2001)
    radii = (1.1 + 1.6 * np.cos(angles) ** 2) * np.sin(angles)
    lengths = np.hypot(np.diff(3.2 * np.cos(angles)), np.diff(radii))
    assert run["area"] == pytest.approx(np.pi * (radii[1:] + radii[:-1]) @ lengths, rel=1e-4)
    assert_written(tmp_path, "growth")


def test_mean_curvature_flow_of_a_sphere_converges_at_its_order(tmp_path):
    flags = "--order", 2, "--cells", 30, "--steps", 6, "--lumpy-cells", 60, "--lumpy-steps", 3
    (_, run), _ = run_demo("demo_curvature_flow.py", tmp_path, *flags)
    assert run["l2_order"] > 2.7
    assert_written(tmp_path, "curvature_flow")
