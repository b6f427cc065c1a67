import ast
import collections
import graphlib
import importlib
import inspect
import itertools

import pytest
from support import ROOT

PACKAGE = ROOT / "vem_petsc"
# Each of these imports only from those before it. docs/architecture.md has the same order.
LAYERS = [
    "errors",
    "utilities",
    "porting",
    "kernels",
    "element",
    "symbolic",
    "surface",
    "parallel",
    "la",
    "mesh",
    "meshing",
    "submesh",
    "batches",
    "forms",
    "motion",
    "integration",
    "fem",
    "io",
    "plot",
    "models",
    "commands",
]
PUBLIC = ["", ".surface", ".mesh", ".fem", ".fem.petsc", ".io", ".io.gmsh", ".plot"]
PUBLIC += [".common", ".geometry", ".la", ".log", ".models"]
MOST_ENTRIES = 16  # In a folder. The list of formats may be longer, and so may the package's own.


def imports(path):
    """The dotted names that a file imports when it runs."""
    pending = [ast.parse(path.read_text())]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            pending.extend(ast.iter_child_nodes(node))


def inner_imports():
    """Pairs of a module and of a name that it imports, each as a path below the package."""
    for path in PACKAGE.rglob("*.py"):
        module = path.relative_to(PACKAGE).with_suffix("").parts
        is_public_list = path.stem == "__init__" and "__all__" in path.read_text()
        if not is_public_list:
            for name in imports(path):
                if name.startswith("vem_petsc."):
                    yield module, tuple(name.split(".")[1:])


def test_each_layer_imports_only_from_those_before_it():
    pairs = {(module[0], name[0]) for module, name in inner_imports()}
    among_layers = [pair for pair in pairs if set(pair) <= set(LAYERS)]
    assert len(among_layers) > len(LAYERS)
    assert [(a, b) for a, b in among_layers if LAYERS.index(a) < LAYERS.index(b)] == []


def test_the_files_and_subfolders_of_every_folder_import_in_one_direction():
    graphs = collections.defaultdict(lambda: collections.defaultdict(set))
    for module, name in inner_imports():
        depth = next(i for i in itertools.count() if module[i : i + 1] != name[i : i + 1])
        graphs[module[:depth]][module[depth]].add(name[depth])
    assert ("fem", "petsc") in graphs
    for graph in graphs.values():
        graphlib.TopologicalSorter(graph).prepare()  # It raises an error that names any cycle.


def test_one_file_starts_mpi_and_petsc():
    importers = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if any(name.startswith(("mpi4py", "petsc4py")) for name in imports(path))
    }
    assert importers == {"parallel/runtime.py"}


def test_each_folder_states_its_job_and_is_short():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder
        entries = [*folder.glob("[!_]*.py"), *folder.glob("*/__init__.py")]
        assert len(entries) <= MOST_ENTRIES or folder.name in ("formats", "vem_petsc"), folder


@pytest.mark.parametrize("files", ["demos/*.py", "vem_petsc/models/**/*.py"])
def test_demos_and_models_use_the_public_names_alone(files):
    public = {
        f"vem_petsc{module}.{name}"
        for module in PUBLIC
        for name in importlib.import_module(f"vem_petsc{module}").__all__
    }
    used = {name for path in ROOT.glob(files) for name in imports(path)}
    used = {name for name in used if not name.startswith("vem_petsc.models.shallow_water.")}
    assert {name for name in used if name.startswith("vem_petsc.")} <= public


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_a_docstring(name):
    module = importlib.import_module(f"vem_petsc{name}")
    missing = [export for export in module.__all__ if not inspect.getdoc(getattr(module, export))]
    assert missing == []
