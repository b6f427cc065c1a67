import re

import pytest
from support import ROOT, import_dolfinx

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# A complete program is a Python block that imports all it needs, starting with MPI.
PROGRAMS = {
    f"{page.stem}-{number}": block
    for page in PAGES
    for number, block in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    if "from mpi4py import MPI" in block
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if page.name not in PAGES[0].read_text()] == []


def test_every_demo_is_run_by_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert [
        path.name for path in (ROOT / "demos").glob("demo_*.py") if path.name not in tests
    ] == []
