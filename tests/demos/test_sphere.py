import pytest
from support import assert_written, run_demo

# The L² errors of an independent serial implementation, for k = 1 to 4 on two levels.
REFERENCE = [(2.55e-1, 6.24e-2), (3.73e-2, 4.62e-3), (5.56e-3, 3.35e-4), (7.18e-4, 2.45e-5)]


def test_eight_ranks_match_the_reference_and_a_serial_monolithic_solve(tmp_path):
    runs, output = run_demo("demo_sphere.py", tmp_path, "--levels", 2, "-ksp_monitor", ranks=8)
    assert "KSP Residual norm" in output
    assert_written(tmp_path, "sphere")

    serial, _ = run_demo("demo_sphere.py", tmp_path, "--levels", 2, "--coupling", "monolithic")
    assert len(runs) == 8
    for run, serial_run in zip(runs, serial, strict=True):
        k = run["order"]
        assert run["l2"] < 1.3 * REFERENCE[k - 1][run["level"]]
        assert run["l2"] == pytest.approx(serial_run["l2"], abs=1e-9)
        assert run["sweeps"] <= 15
        if run["level"]:
            assert [run["l2_order"], run["h1_order"]] == pytest.approx([k + 1, k], abs=0.25)


def test_the_published_coupling_matches_the_papers_table(tmp_path):
    runs, _ = run_demo("demo_sphere.py", tmp_path, "--levels", 2, "--coupling", "published")
    # The ratio is our error over the paper's.
    assert [0.6 < run["ratio"] < 1.25 for run in runs] == [True] * 8
