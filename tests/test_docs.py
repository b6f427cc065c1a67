import re

import pytest
from support import ROOT, import_dolfinx, run_python

PAGES = [ROOT / "README.md", *sorted({*(ROOT / "docs").glob("*.md")} - {ROOT / "docs/index.md"})]

# A complete program is a Python block that imports all it needs, starting with MPI.
PROGRAMS = {
    f"{page.stem}-{number}": block
    for page in PAGES
    for number, block in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    if "from mpi4py import MPI" in block and page.stem != "tutorial"
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_complete_program_runs(name, tmp_path, monkeypatch):
    if "dolfinx" in PROGRAMS[name]:
        import_dolfinx()
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    exec(compile(PROGRAMS[name], name, "exec"), variables)
    assert "MPI" in variables


def test_the_tutorial_runs_from_its_first_command_to_its_last(tmp_path):
    """All but the installation, and on two ranks at most."""
    text = (ROOT / "docs" / "tutorial.md").read_text()
    commands = re.findall(r"(?m)^(mpirun -n \d+ )?python (.*?)(?: +#.*)?$", text)
    output, folder = run_python(*commands[0][1].split(), cwd=tmp_path), tmp_path / "start"
    (folder / "pebble.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)))
    for launcher, command in commands[1:]:
        output += run_python(*command.split(), ranks=2 if launcher else 1, cwd=folder)
    for shown in re.findall(r"```text\n(.*?)```", text, re.S):
        assert [line for line in shown.splitlines() if line not in output] == []
    assert "KSP Residual norm" in output and "Estimate:" in output
    assert {"sun.png", "sun.pvd", "flux.png", "spot.png"} <= {p.name for p in folder.iterdir()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if page.name not in PAGES[0].read_text()] == []


def test_the_gallery_shows_every_demo():
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    demos = (ROOT / "demos").glob("demo_*.py")
    assert [path.name for path in demos if f"`python {path.name}" not in gallery] == []


def test_every_demo_is_run_by_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert [
        path.name for path in (ROOT / "demos").glob("demo_*.py") if path.name not in tests
    ] == []
