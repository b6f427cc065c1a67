import numpy as np
import pytest
from support import assert_written, run_demo


def test_heat(tmp_path):
    flags = "--order", 2, "--levels", 2, "--cells", 20, "--t-end", 0.01, "--dt", 0.005
    runs, output = run_demo("demo_heat.py", tmp_path, *flags, "-ts_monitor")
    assert "1 TS dt" in output
    assert runs[1]["l2_order"] > 2.7
    assert max(abs(run["drift"]) for run in runs) < 1e-10
    assert_written(tmp_path, "heat")
    assert (tmp_path / "output" / "heat.pvd").read_text().count("<DataSet") == runs[1]["steps"] + 1


def test_eigenmodes(tmp_path):
    pytest.importorskip("slepc4py")
    (run,), _ = run_demo("demo_eigenmodes.py", tmp_path, "--order", 2, "--levels", 1)
    # The sphere has the eigenvalues l (l + 1), each 2l + 1 times. These are the ones with l = 6.
    assert run["eigenvalues"][36:] == pytest.approx([42] * 13, rel=0.02)
    assert run["l2"] < 3e-3
    assert_written(tmp_path, "eigenmodes")


def test_allen_cahn(tmp_path):
    flags = "--cells", 100, "--epsilon", 0.15, "--t-end", 2
    (run,), _ = run_demo("demo_allen_cahn.py", tmp_path, *flags)
    assert run["steps"] == 4
    assert (np.diff(run["energies"]) < 0).all()
    assert_written(tmp_path, "allen_cahn")


def test_transport(tmp_path):
    (run,), output = run_demo("demo_transport.py", tmp_path, "--cells", 300, "--t-end", 200)
    assert "Péclet" not in output
    assert run["descent"] > 5
    assert run["least"] > -0.2
    assert run["remaining"] == pytest.approx(1, abs=5e-3)
    assert_written(tmp_path, "transport")
