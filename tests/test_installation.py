"""The commands and the scripts that install the package, and that check an installation."""

import os
import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from support import ROOT, run_python


def test_the_demos_are_copied_but_never_over_a_users_changes(tmp_path):
    command = "-m", "vem_petsc", "demos", tmp_path / "new folder"
    run_python(*command)
    copy = tmp_path / "new folder" / "demo_sphere.py"
    assert copy.read_text() == (ROOT / "demos" / copy.name).read_text()
    assert (copy.parent / "meshes" / "plate.msh").exists()

    copy.write_text("mine")
    assert "--force" in run_python(*command, check=False)
    assert copy.read_text() == "mine"


def test_info_tells_a_working_mpirun_from_a_foreign_one(tmp_path):
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    output = run_python("-m", "vem_petsc", "info", env={"PATH": path})
    assert "PETSc" in output
    assert "mpirun works" in output

    # The mpirun of another MPI starts two copies that do not know of each other.
    (tmp_path / "mpirun").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    (tmp_path / "mpirun").chmod(0o755)
    environment = {"PATH": f"{tmp_path}{os.pathsep}{path}"}
    assert "separate copies" in run_python("-m", "vem_petsc", "info", env=environment, check=False)


def test_without_petsc4py_importing_says_how_to_get_it():
    program = "import sys; sys.modules['petsc4py'] = None; import vem_petsc"
    assert "pip install '.[binary]'" in run_python("-c", program, check=False)


def test_the_environment_file_leaves_pip_no_dependency_to_install():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    pins = dict(re.findall(r"- ([\w-]+)=([\d.]+)", (ROOT / "environment.yml").read_text()))
    conda_names = {"gmsh": "python-gmsh", "matplotlib": "matplotlib-base"}
    requirements = project["dependencies"] + extras["netcdf"] + extras["terrain"]
    for requirement in map(Requirement, requirements):
        conda_name = conda_names.get(requirement.name, requirement.name.lower())
        assert pins[conda_name] in requirement.specifier


@pytest.fixture
def make_stack(tmp_path):
    """A function that runs stack.sh on tmp_path/env, with a micromamba that only links Python."""
    micromamba = tmp_path / "micromamba"
    micromamba.write_text(
        "#!/bin/sh\n"
        'while [ "$1" != --prefix ]; do shift; done\n'
        'mkdir -p "$2/bin"\n'
        f'ln -s "{os.path.realpath(sys.executable)}" "$2/bin/python"\n'
        'exit "$STATUS"\n'
    )
    micromamba.chmod(0o755)

    def make_stack(status=0):
        variables = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "STATUS": str(status)}
        command = ["sh", ROOT / "scripts" / "stack.sh", tmp_path / "env"]
        return subprocess.run(command, env=variables, capture_output=True, text=True)

    return make_stack


def test_setup_never_removes_a_folder_that_it_did_not_make(make_stack, tmp_path):
    results = tmp_path / "env" / "results"
    results.parent.mkdir()
    results.write_text("mine")
    assert "choose another folder" in make_stack().stderr
    assert results.read_text() == "mine"


def test_setup_recovers_from_a_failure_and_replaces_only_an_outdated_stack(make_stack, tmp_path):
    assert make_stack(status=1).returncode == 1
    assert not (tmp_path / "env").exists()

    assert make_stack().returncode == 0
    program = ". env/bin/activate && command -v python"
    python_path = subprocess.check_output(["sh", "-c", program], cwd=tmp_path, text=True)
    assert python_path.strip() == str(tmp_path / "env" / "bin" / "python")

    added = tmp_path / "env" / "added"
    added.touch()
    assert make_stack().returncode == 0
    assert added.exists()

    (tmp_path / "env" / "environment.yml").write_text("name: older")
    assert make_stack().returncode == 0
    assert not added.exists()
