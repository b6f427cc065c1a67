"""One reader for each format, which returns the file's `RawMesh`, and the choice among them."""

import contextlib
import dataclasses
import gzip
import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path

from vem_petsc.errors import MeshError
from vem_petsc.io.formats import (
    abaqus,
    climate,
    dolfin,
    exodus,
    mat,
    med,
    medit,
    msh,
    nastran,
    obj,
    off,
    others,
    ply,
    stl,
    su2,
    typ2,
)
from vem_petsc.io.formats.failures import as_mesh_errors
from vem_petsc.io.formats.vtk import legacy as vtk_legacy
from vem_petsc.io.formats.vtk import vtu
from vem_petsc.io.formats.xdmf import reader as xdmf
from vem_petsc.io.parsing import limits, netcdf
from vem_petsc.io.raw_mesh import RawMesh, Steps
from vem_petsc.io.storage import locks
from vem_petsc.utilities.arrays import Array

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": msh.read,
    ".vtk": vtk_legacy.read,
    ".stl": stl.read,
    ".obj": obj.read,
    ".off": off.read,
    ".ply": ply.read,
    ".typ2": typ2.read,
    ".mat": mat.read,
    ".su2": su2.read,
    ".med": med.read,
    ".mesh": medit.read_as_text,
    ".meshb": medit.read_as_bytes,
}
# These may name further files, and also take the folder in which to look for those.
_WITH_FOLDER: dict[str, Callable[[Path, Path], RawMesh]] = {
    **dict.fromkeys([".vtu", ".pvtu", ".vtp"], vtu.read),
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
    **dict.fromkeys([".bdf", ".fem", ".nas"], nastran.read),
    ".inp": abaqus.read,
    ".xml": dolfin.read,
}
_NETCDF = ".nc", ".nc4", ".ug", ".g", ".e", ".exo", ".ex2"
_SUFFIXES = [*_READERS, *_WITH_FOLDER, *_NETCDF, *others.MODULES]
_GZIP = b"\x1f\x8b\x08"
_CHUNK = 1 << 20  # Bytes that are unpacked at a time.


def read_raw_mesh(path: Path, suffix: str | None = None) -> RawMesh:
    """Read a file in the format of its suffix, or of the given one. Any fault is a `MeshError`."""
    name = path.stem if path.suffix.lower() == ".gz" else path.name
    suffix = suffix or Path(name).suffix.lower()
    with as_mesh_errors(path, suffix), _unchanged(path, suffix):
        if suffix not in _SUFFIXES:
            raise MeshError(f"the suffix {suffix!r} is not known; use {', '.join(_SUFFIXES)}.")
        source = _Source(path.absolute(), name)
        elements = _read(source.path, suffix, path.absolute().parent)

    def guarded(steps: Steps) -> Steps:
        def read(step: int) -> Array:
            with as_mesh_errors(source.path, suffix), _unchanged(source.path, suffix):
                return steps.read(step)

        return steps._replace(read=read)

    series = {name: guarded(steps) for name, steps in elements.series.items()}
    return dataclasses.replace(elements, series=series)


def _unchanged(path: Path, suffix: str) -> contextlib.AbstractContextManager[None]:
    """Keep writers out of an XDMF file, whose numbers they change in place."""
    return locks.reading(path) if suffix in (".xdmf", ".xmf") else contextlib.nullcontext()


class _Source:
    """A file, or if it is gzipped a copy of its contents, which lasts as long as this object."""

    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        if not _start(path).startswith(_GZIP):
            return
        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = Path(folder, name)
        with gzip.open(path) as packed, self.path.open("wb") as plain:
            while chunk := packed.read(_CHUNK):
                limits.spend(limits.BYTES, len(chunk), "unpacking it")
                plain.write(chunk)
        limits.admit(self.path, is_unpacked=True)


def _read(path: Path, suffix: str, folder: Path) -> RawMesh:
    start = _start(path)
    if len(start) < 1024 and not start.strip(b" \t\r\n\0\xef\xbb\xbf\xfe\xff"):
        raise MeshError("the file is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise MeshError("this is a Git LFS pointer; fetch the file with `git lfs pull`.")

    # Two suffixes serve two formats each: .msh also ANSYS's, and .ugrid also AFLR's.
    if suffix == ".msh" and start.lstrip().startswith(b"("):
        return others.read(path, "ansys")
    if suffix in _NETCDF or (suffix == ".ugrid" and start.startswith(netcdf.MARKS)):
        with netcdf.opened(path) as file:
            is_exodus = "num_el_blk" in file.dimensions or "connect1" in file.variables
            return (exodus if is_exodus else climate).read(file)
    if suffix in others.MODULES:
        return others.read(path, others.MODULES[suffix])
    return _READERS[suffix](path) if suffix in _READERS else _WITH_FOLDER[suffix](path, folder)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)
