import os
import sys

from support import ROOT, run_python

from vem_petsc import compilation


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

    (tmp_path / "mpirun").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    (tmp_path / "mpirun").chmod(0o755)
    environment = {"PATH": f"{tmp_path}{os.pathsep}{path}"}
    assert "separate copies" in run_python("-m", "vem_petsc", "info", env=environment, check=False)


def test_without_petsc4py_importing_says_how_to_get_it():
    program = "import sys; sys.modules['petsc4py'] = None; import vem_petsc"
    assert "pip install '.[binary]'" in run_python("-c", program, check=False)


def test_a_read_only_installation_finds_a_cache(tmp_path, monkeypatch):
    blocked = tmp_path / "file"
    blocked.touch()
    monkeypatch.setattr(compilation, "_PACKAGE", blocked)
    monkeypatch.setattr(compilation.numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(compilation.tempfile, "tempdir", str(tmp_path))
    for home, expected in ((tmp_path, "vem-petsc"), (blocked, f"vem-petsc-{os.getuid()}")):
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        roots = filter(compilation._is_writable, compilation._cache_roots())
        assert next(roots) == tmp_path / expected


def test_ranks_compile_once_between_them(tmp_path):
    (tmp_path / "program.py").write_text(
        "from numba import int64\n"
        "from vem_petsc.compilation import Kernel, kernel\n"
        "Kernel.registry.clear()\n"
        "@kernel(int64)\n"
        "def double(n):\n"
        "    return 2 * n\n"
        "print(f'[{double(4)} {len(double.compiled.stats.cache_misses)}]')\n"
    )
    output = run_python("program.py", ranks=3, cwd=tmp_path, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert output.count("compiling the kernels") == 1
    assert output.count("[8 0]") == 3
