import ast
import importlib
import inspect

import pytest
from support import ROOT

SHARED = ["errors", "arrays", "graphs", "recent", "compilation"]
LAYERS = ["element", "symbolic", "surface", "parallel", "mesh", "forms", "fem", "fem.petsc", "io"]
ORDER = [*SHARED, *LAYERS, "plot", "porting", "commands"]
PUBLIC = ["", ".surface", ".mesh", ".fem", ".fem.petsc", ".io", ".io.gmsh", ".plot"]
PUBLIC += [".common", ".geometry", ".la", ".log"]


def layer(module):
    """The position of a module's layer. The package itself comes after all of them."""
    matches = [i for i, name in enumerate(ORDER) if f"{module}.".startswith(f"vem_petsc.{name}.")]
    return max(matches, default=len(ORDER) - 1)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_follow_the_layout():
    faults, paths = [], list((ROOT / "vem_petsc").rglob("*.py"))
    for path in paths:
        own = layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for name in imports(path):
            is_later = name.startswith("vem_petsc") and layer(name) > own
            is_parallel = name.startswith(("mpi4py", "petsc4py")) and path.name != "runtime.py"
            if is_later or is_parallel:
                faults.append(f"{path.relative_to(ROOT)} imports {name}")
    assert len(paths) > len(ORDER)
    assert faults == []


def test_demos_use_the_public_names_alone():
    public = {
        f"vem_petsc{module}.{name}"
        for module in PUBLIC
        for name in importlib.import_module(f"vem_petsc{module}").__all__
    }
    used = {name for path in (ROOT / "demos").glob("*.py") for name in imports(path)}
    assert {name for name in used if name.startswith("vem_petsc.")} <= public


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_a_docstring(name):
    module = importlib.import_module(f"vem_petsc{name}")
    assert [each for each in module.__all__ if not inspect.getdoc(getattr(module, each))] == []
