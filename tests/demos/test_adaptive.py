"""The demos that adapt, on few unknowns."""

from support import assert_written, run_demo


def last(runs, **wanted):
    """The last run that has the wanted values."""
    return [run for run in runs if wanted.items() <= run.items()][-1]


def test_adaptivity_beats_uniform_refinement_at_a_corner_and_a_front(tmp_path):
    runs, _ = run_demo("demo_adaptive.py", tmp_path, "--order", 3, "--levels", 4)
    for problem, gain in ("corner", 50), ("front", 4):
        uniform = last(runs, problem=problem, refinement="uniform")
        adapted = last(runs, problem=problem, refinement="adaptive")
        assert adapted["dofs"] <= uniform["dofs"]
        assert adapted["h1"] < uniform["h1"] / gain
        assert 0.8 < adapted["estimate"] / adapted["h1"] < 1.2
        assert_written(tmp_path, f"adaptive_{problem}")


def test_adaptivity_halves_the_error_on_the_steep_cap(tmp_path):
    flags = "--adapt", "--radius", 1.001, "--order", 2, "--levels", 2
    runs, output = run_demo("demo_cap.py", tmp_path, *flags)
    adapted = last(runs, refinement="adaptive")
    assert adapted["h1"] < runs[0]["h1"] / 2
    assert "fitted orders" in output
    assert_written(tmp_path, "cap_1.001_adaptive")


def test_adaptivity_beats_uniform_refinement_on_the_terrain(tmp_path):
    runs, _ = run_demo("demo_terrain.py", tmp_path, "--adapt")
    uniform = last(runs, refinement="uniform")
    adapted = last(runs, refinement="adaptive")
    assert adapted["dofs"] <= uniform["dofs"]
    assert adapted["estimate"] < uniform["estimate"] / 2
    assert_written(tmp_path, "terrain")
