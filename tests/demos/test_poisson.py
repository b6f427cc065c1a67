from support import run_demo


def test_two_materials_and_three_conditions_converge(folder):
    runs, _ = run_demo("demo_poisson.py", folder, "--order", 1, 3, "--levels", 2)
    finest_runs = runs[1::2]
    for run, limit in zip(finest_runs, (3e-2, 3e-5), strict=True):
        assert run["l2"] < limit
        assert run["l2_order"] > run["order"] + 0.8
    assert {"poisson.pvd", "poisson.png"} <= {path.name for path in (folder / "output").iterdir()}
