import pytest
from support import assert_written, run_demo


def test_calibration(tmp_path):
    flags = "--cells", 40, "--wells", 30, "-tao_gttol", 1e-2
    (run,), _ = run_demo("demo_calibration.py", tmp_path, *flags)
    assert run["taylor"] == pytest.approx(2, abs=0.005)  # The order of the Taylor remainder.
    assert run["misfit"] < 0.1
    assert run["error"] < 0.5
    assert_written(tmp_path, "calibration")
