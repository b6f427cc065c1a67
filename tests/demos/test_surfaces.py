import numpy as np
import pytest
from support import ROOT, run_demo, run_python


def test_dziuks_surface_reaches_every_order(tmp_path):
    runs, _ = run_demo("demo_implicit.py", tmp_path, "--levels", 2)
    finest = [run for run in runs if run["level"] == 1]
    assert [run["order"] for run in finest] == [1, 2, 3, 4]
    for run, bound in zip(finest, (2e-2, 1e-3, 1e-4, 1e-5), strict=True):
        assert run["l2_order"] > run["order"] + 0.7
        assert run["l2"] < bound
    assert (tmp_path / "output" / "implicit.png").exists()


def test_the_landscape_loses_what_the_source_gives(tmp_path):
    (run,), _ = run_demo("demo_terrain.py", tmp_path, "--levels", 1)
    assert run["decayed"] == pytest.approx(1, abs=1e-5)
    assert run["l2"] < 2e-4
    assert np.hypot(*np.subtract(run["source"], (501_500, 5_101_000))) < 10
    assert (tmp_path / "output" / "terrain.png").exists()

    arguments = ROOT / "demos" / "demo_terrain.py", "output/landscape.asc", "--source", 0, 0
    output = run_python(*arguments, cwd=tmp_path, check=False)
    assert "has no data at the source" in output
    assert "Traceback" not in output
