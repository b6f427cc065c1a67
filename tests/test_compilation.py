"""The cache of compiled kernels follows the sources' contents, and heals itself."""

import os
import shutil

import pytest
from support import ROOT, run_python

from vem_petsc.kernels import compilation

COMPILING = "compiling the kernels"
PROGRAM = """
import os
from pathlib import Path

from numba import int64

from constants import FACTOR
from vem_petsc.kernels.compilation import Kernel, kernel

Kernel.registry.clear()


@kernel(int64)
def scale(n):
    return FACTOR * n + 0


@kernel(int64)
def negate(n):
    return -n


if "EDIT" in os.environ:
    Path(__file__).write_text(os.environ["EDIT"])
print(f"[{scale(4)} {negate(4)}, {len(scale.compiled.stats.cache_misses)} missed]")
"""


@pytest.fixture
def run(tmp_path):
    """A function that runs PROGRAM with a cache of its own, and returns what it prints."""
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "constants.py").write_text("FACTOR = 2")

    def run(ranks=1, **variables):
        variables["NUMBA_CACHE_DIR"] = str(tmp_path / "cache")
        variables["PYTHONPATH"] = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
        return run_python("program.py", ranks=ranks, cwd=tmp_path, env=variables)

    return run


def edit_keeping_the_timestamp(path, old, new):
    """Change a file's contents but not its timestamp, as building an image does."""
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_new_contents_are_compiled_and_a_new_timestamp_is_not(run, tmp_path):
    assert "[8 -4," in run()
    os.utime(tmp_path / "program.py", (1, 1))
    assert COMPILING not in run()

    (tmp_path / "constants.py").write_text("FACTOR = 10")
    assert "[40 -4," in run()


def test_a_change_in_an_inlined_function_is_noticed(tmp_path):
    package = tmp_path / "vem_petsc"
    shutil.copytree(ROOT / "vem_petsc", package, ignore=shutil.ignore_patterns("__pycache__"))
    inlined = package / "kernels" / "example.py"
    inlined.write_text(
        "from vem_petsc.kernels.compilation import inline\nshift = inline(lambda n: n + 1)\n"
    )
    (tmp_path / "program.py").write_text(
        "from vem_petsc.kernels.compilation import Kernel, kernel, numba\n"
        "from vem_petsc.kernels.example import shift\n"
        "Kernel.registry.clear()\n"
        "print([kernel(numba.int64)(lambda n: shift(n))(4)])\n"
    )

    variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert "[5]" in run_python("program.py", cwd=tmp_path, env=variables)
    edit_keeping_the_timestamp(inlined, "n + 1", "n + 10")
    assert "[14]" in run_python("program.py", cwd=tmp_path, env=variables)


def test_an_edit_during_a_run_does_not_spoil_the_next(run):
    assert "[8 -4," in run(EDIT=PROGRAM.replace("n + 0", "n + 1"))
    assert "[9 -4," in run()


def test_only_one_rank_compiles_a_damaged_cache_again(run, tmp_path):
    assert COMPILING in run()

    (index,) = tmp_path.glob("cache/*/*/*negate*.nbi")
    index.write_bytes(index.read_bytes()[:20])
    (code,) = tmp_path.glob("cache/*/*/*scale*.nbc")
    contents = bytearray(code.read_bytes())
    contents[len(contents) // 2] ^= 1
    code.write_bytes(contents)

    output = run(ranks=3)
    assert output.count(COMPILING) == 1
    assert output.count("[8 -4, 0 missed]") == 3
    assert code.read_bytes() != contents
    assert compilation._is_sound(code.parents[1])


@pytest.mark.parametrize("pattern", ["*/*.nbc", "*/*.nbi", "checksums"])
@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 70)])
def test_a_file_that_is_lost_or_cut_off_is_noticed(pattern, damage, tmp_path):
    cache = shutil.copytree(compilation.compile_kernels(), tmp_path / "cache")
    assert compilation._is_sound(cache)
    damage(next(cache.glob(pattern)))
    assert not compilation._is_sound(cache)


def test_a_read_only_installation_finds_a_cache(tmp_path, monkeypatch):
    blocked = tmp_path / "file"
    blocked.touch()
    monkeypatch.setattr(compilation, "_PACKAGE", blocked)
    monkeypatch.setattr(compilation.numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(compilation.tempfile, "tempdir", str(tmp_path))

    # The user's cache folder is tried first, and then the folder for temporary files.
    for home, expected in ((tmp_path, "vem-petsc"), (blocked, f"vem-petsc-{os.getuid()}")):
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        roots = filter(compilation._is_writable, compilation._cache_roots())
        assert next(roots) == tmp_path / expected
