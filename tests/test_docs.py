"""The manual's programs run, its links lead somewhere, and its lists are complete."""

import re

import pytest
from support import ROOT, import_dolfinx, run_python

README = ROOT / "README.md"
DOCS = ROOT / "docs"
MANUAL = sorted(set(DOCS.rglob("*.md")) - {DOCS / "index.md"})
DEMOS = sorted(path.name for path in ROOT.glob("demos/demo_*.py"))


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def complete_programs():
    """The Python blocks that run by themselves, by name. These are the blocks that import MPI."""
    programs = {}
    for page in [README, *MANUAL]:
        if page.stem == "tutorial":  # The tutorial has a test of its own.
            continue
        for number, block in enumerate(code_blocks(page, "python")):
            if "from mpi4py import MPI" in block:
                programs[f"{name_of(page)}-{number}"] = block
    return programs


PROGRAMS = complete_programs()


@pytest.mark.filterwarnings("ignore:repaired the mesh")  # The page on repairs shows this warning.
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_complete_program_runs(name, tmp_path, monkeypatch):
    if "dolfinx" in PROGRAMS[name]:
        import_dolfinx()
    if "EigenProblem" in PROGRAMS[name]:
        pytest.importorskip("slepc4py")
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)

    variables = {"__name__": "__main__"}
    exec(compile(PROGRAMS[name], name, "exec"), variables)
    assert "MPI" in variables


def test_the_tutorial_runs_from_its_first_command_to_its_last(tmp_path):
    """The installation is left out, and parallel commands get two ranks."""
    page = DOCS / "tutorial.md"
    commands = re.findall(r"(?m)^(mpirun -n \d+ )?python (.*?)(?: +#.*)?$", page.read_text())
    (_, copy_demos), *later_commands = commands  # Each is a launcher and Python's arguments.

    output = run_python(*copy_demos.split(), cwd=tmp_path)
    folder = tmp_path / "start"
    (folder / "pebble.py").write_text("\n".join(code_blocks(page, "python")))
    for launcher, command in later_commands:
        output += run_python(*command.split(), ranks=2 if launcher else 1, cwd=folder)

    for shown in code_blocks(page, "text"):
        assert [line for line in shown.splitlines() if line not in output] == []
    assert "KSP Residual norm" in output
    assert "Estimate:" in output
    written = {path.name for path in folder.iterdir()}
    assert {"sun.png", "sun.pvd", "flux.png", "spot.png"} <= written


@pytest.mark.parametrize("page", [README, *MANUAL], ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", ["results.md", "performance.md"])
def test_the_commands_of_the_figures_name_files_that_exist(name):
    commands = "".join(code_blocks(DOCS / name, "sh"))
    scripts = re.findall(r"\S+\.py\b", commands)
    assert scripts
    assert [script for script in scripts if not (ROOT / script).exists()] == []


def test_the_readme_lists_every_page():
    readme = README.read_text()
    assert [page for page in map(name_of, MANUAL) if page not in readme] == []


def test_the_gallery_shows_every_demo():
    gallery = (DOCS / "gallery.md").read_text()
    assert [demo for demo in DEMOS if f"(../demos/{demo})" not in gallery] == []


def test_every_demo_is_run_by_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert [demo for demo in DEMOS if demo not in tests] == []
