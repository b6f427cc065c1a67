"""The paper's test cases 1 to 3, on coarse levels."""

import numpy as np
import pytest
from support import run_demo


def test_the_cap_converges_in_both_charts(tmp_path):
    flags = "--order", 3, "--levels", 3, "--radius", 1.1
    runs, output = run_demo("demo_cap.py", tmp_path, *flags)
    assert output.count("fitted orders") == 2
    assert (tmp_path / "output" / "cap_1.1_stereographic.png").exists()

    stereographic_runs = [run["stereographic"] for run in runs]
    for first, _, last in (runs, stereographic_runs):  # They are two refinements apart.
        orders = [np.log2(first[norm] / last[norm]) / 2 for norm in ("l2", "h1")]
        assert orders == pytest.approx([4, 3], abs=0.3)


def test_small_edges_do_no_harm(tmp_path):
    runs, _ = run_demo("demo_small_edges.py", tmp_path, "--order", 2, "--levels", 1)
    errors = np.reshape([run["l2"] for run in runs], (2, 5))
    assert [run["arc_nodes"] for run in runs[:5]] == [8, 16, 32, 64, 128]
    assert (errors.max(axis=1) < 2 * errors.min(axis=1)).all()


def test_the_ripples_match_the_paper_and_the_default_scheme_beats_it(tmp_path):
    flags = "demo_anisotropy.py", tmp_path, "--order", 3, "--levels", 3
    published, _ = run_demo(*flags, "--scheme", "published", "--mesh", "triangles")
    default, _ = run_demo(*flags, ranks=2)
    # The ratio is our error over the paper's.
    assert 0.4 < published[-1]["ratio"] < 2
    assert default[-1]["ratio"] < 0.3
