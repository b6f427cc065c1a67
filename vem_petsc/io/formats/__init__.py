"""One reader for each file format, and the choice among them by a file's suffix.

Every reader returns a `FileMesh`. To add a format, write a module with a function `read`, and enter
its suffix in one of the tables below.
"""

import contextlib
import dataclasses
import gzip
import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, Steps
from vem_petsc.io.formats import (
    abaqus,
    cad,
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
from vem_petsc.io.formats.cad import CadOptions
from vem_petsc.io.formats.failures import as_mesh_errors
from vem_petsc.io.formats.vtk import legacy as vtk_legacy
from vem_petsc.io.formats.vtk import vtu
from vem_petsc.io.formats.xdmf import reader as xdmf
from vem_petsc.io.parsing import limits, netcdf
from vem_petsc.io.storage import locks
from vem_petsc.utilities.arrays import Array

_READERS: dict[str, Callable[[Path], FileMesh]] = {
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
    ".mesh": medit.read_ascii,
    ".meshb": medit.read_binary,
}
# These formats may refer to further files, so their readers also take the folder to look in.
_READERS_WITH_FOLDER: dict[str, Callable[[Path, Path], FileMesh]] = {
    ".vtu": vtu.read,
    ".pvtu": vtu.read,
    ".vtp": vtu.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".bdf": nastran.read,
    ".fem": nastran.read,
    ".nas": nastran.read,
    ".inp": abaqus.read,
    ".xml": dolfin.read,
}
_NETCDF_SUFFIXES = (".nc", ".nc4", ".ug", ".g", ".e", ".exo", ".ex2")
_SUFFIXES = [
    *_READERS,
    *_READERS_WITH_FOLDER,
    *_NETCDF_SUFFIXES,
    *cad.FORMATS,
    *others.MESHIO_MODULES,
]

_GZIP_MAGIC = b"\x1f\x8b\x08"
_BLANK_BYTES = b" \t\r\n\0\xef\xbb\xbf\xfe\xff"  # Blanks, and the bytes of byte order marks.
_HEAD_SIZE = 1024  # The bytes at the start of a file by which its kind is recognised.
_CHUNK_SIZE = 1 << 20  # The bytes that are unpacked at a time.


def suffix_of(path: Path) -> str:
    """The suffix that tells a file's format, in lower case."""
    return Path(_unpacked_name(path)).suffix.lower()


def _unpacked_name(path: Path) -> str:
    return path.stem if path.suffix.lower() == ".gz" else path.name


def read_raw_mesh(
    path: Path, suffix: str | None = None, cad_options: CadOptions | None = None
) -> FileMesh:
    """Read a file, which may be gzipped. Any fault in the file raises a `MeshError`.

    The format is that of `suffix`, and by default that of the file's own suffix.
    """
    suffix = suffix or suffix_of(path)
    with as_mesh_errors(path, suffix), _writers_locked_out(path, suffix):
        if suffix not in _SUFFIXES:
            raise MeshError(f"the suffix {suffix!r} is not known; use {', '.join(_SUFFIXES)}.")
        file = _UnpackedFile(path.absolute(), _unpacked_name(path))
        mesh = _read_format(file.path, suffix, path.absolute().parent, cad_options or CadOptions())

    series = {name: _guarded(steps, file, suffix) for name, steps in mesh.series.items()}
    return dataclasses.replace(mesh, series=series)


class _UnpackedFile:
    """The contents of a file, decompressed if the file is gzipped.

    Attributes:
        path: The original file, or a temporary copy of its contents if the original is gzipped.
            The copy is deleted along with this object.
    """

    def __init__(self, path: Path, unpacked_name: str) -> None:
        self.path = path
        if not _head(path).startswith(_GZIP_MAGIC):
            return

        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = Path(folder, unpacked_name)
        with gzip.open(path) as packed, self.path.open("wb") as unpacked:
            while chunk := packed.read(_CHUNK_SIZE):
                limits.spend(limits.BYTES, len(chunk), "unpacking it")
                unpacked.write(chunk)
        limits.add_to_budget(self.path, is_unpacked=True)


def _guarded(steps: Steps, file: _UnpackedFile, suffix: str) -> Steps:
    """Make each later read of a step use the mesh reader's size limits, error handling and lock.

    The result keeps `file` alive, so that a temporary copy lasts as long as steps can be read.
    """

    def read(step: int) -> Array:
        with as_mesh_errors(file.path, suffix), _writers_locked_out(file.path, suffix):
            return steps.read(step)

    return steps._replace(read=read)


def _writers_locked_out(path: Path, suffix: str) -> contextlib.AbstractContextManager[None]:
    """A lock for an XDMF file, whose writers change it in place. Other formats need none."""
    if suffix in (".xdmf", ".xmf"):
        return locks.reading(path)
    return contextlib.nullcontext()


def _read_format(path: Path, suffix: str, folder: Path, cad_options: CadOptions) -> FileMesh:
    """Choose the reader and call it. `folder` holds the further files that `path` refers to."""
    head = _head(path)
    if len(head) < _HEAD_SIZE and not head.strip(_BLANK_BYTES):
        raise MeshError("the file is empty.")
    if head.startswith(b"version https://git-lfs"):
        raise MeshError("this is a Git LFS pointer; fetch the file with `git lfs pull`.")

    # Two suffixes are ambiguous: .msh is Gmsh's or ANSYS's, and .ugrid is netCDF or AFLR's format.
    if suffix == ".msh" and head.lstrip().startswith(b"("):
        return others.read(path, "ansys")
    if suffix == ".ugrid" and head.startswith(netcdf.MAGIC_NUMBERS):
        return _read_netcdf(path)

    if suffix in _NETCDF_SUFFIXES:
        return _read_netcdf(path)
    if suffix in cad.FORMATS:
        return cad.read(path, suffix, cad_options)
    if suffix in others.MESHIO_MODULES:
        return others.read(path, others.MESHIO_MODULES[suffix])
    if suffix in _READERS_WITH_FOLDER:
        return _READERS_WITH_FOLDER[suffix](path, folder)
    return _READERS[suffix](path)


def _read_netcdf(path: Path) -> FileMesh:
    with netcdf.opened(path) as file:
        is_exodus = "num_el_blk" in file.dimensions or "connect1" in file.variables
        return exodus.read(file) if is_exodus else climate.read(file)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_SIZE)
