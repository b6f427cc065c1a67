"""The demos that adapt, on few unknowns."""

from support import assert_written, run_demo


def last(runs, **wanted):
    return [run for run in runs if wanted.items() <= run.items()][-1]


def test_the_corner_and_the_front_beat_even_meshes(tmp_path):
    runs, _ = run_demo("demo_adaptive.py", tmp_path, "--order", 3, "--levels", 4)
    for problem, gain in ("corner", 50), ("front", 4):
        even = last(runs, problem=problem, refinement="uniform")
        adapted = last(runs, problem=problem, refinement="adaptive")
        assert adapted["dofs"] <= even["dofs"]
        assert adapted["h1"] < even["h1"] / gain
        assert 0.8 < adapted["estimate"] / adapted["h1"] < 1.2
        assert_written(tmp_path, f"adaptive_{problem}")


def test_the_steep_cap(tmp_path):
    flags = "--adapt", "--radius", 1.001, "--order", 2, "--levels", 2
    runs, output = run_demo("demo_cap.py", tmp_path, *flags)
    adapted = last(runs, refinement="adaptive")
    assert adapted["h1"] < runs[0]["h1"] / 2
    assert "fitted orders" in output
    assert_written(tmp_path, "cap_1.001_adaptive")


def test_the_terrain(tmp_path):
    runs, _ = run_demo("demo_terrain.py", tmp_path, "--adapt")
    even = last(runs, refinement="uniform")
    adapted = last(runs, refinement="adaptive")
    assert adapted["dofs"] <= even["dofs"]
    assert adapted["estimate"] < even["estimate"] / 2
    assert_written(tmp_path, "terrain")
