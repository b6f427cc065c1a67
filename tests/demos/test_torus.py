import pytest
from support import run_demo


def test_the_torus_in_slices_reaches_its_order(tmp_path):
    flags = "--order", 3, "--levels", 2, "--subdomains", 5
    runs, output = run_demo("demo_torus.py", tmp_path, *flags)
    assert "area 15.791367" in output  # This is 4π²Rr.
    assert [runs[1]["l2_order"], runs[1]["h1_order"]] == pytest.approx([4, 3], abs=0.3)
    assert runs[1]["l2"] < 4e-4
    assert 0 < runs[1]["sweeps"] <= 30
    assert (tmp_path / "output" / "torus.png").exists()
