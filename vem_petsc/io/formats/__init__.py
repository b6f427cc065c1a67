"""One reader for each format, which returns the file's `Elements`, and the choice among them."""

import contextlib
import gzip
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.elements import Elements
from vem_petsc.io.formats import (
    climate,
    mat,
    msh,
    netcdf,
    obj,
    off,
    others,
    ply,
    stl,
    typ2,
    vtk_legacy,
    vtu,
    xdmf,
)

_READERS: dict[str, Callable[[Path], Elements]] = {
    ".msh": msh.read,
    ".vtk": vtk_legacy.read,
    ".stl": stl.read,
    ".obj": obj.read,
    ".off": off.read,
    ".ply": ply.read,
    ".typ2": typ2.read,
    ".mat": mat.read,
}
# These may name further files, and also take the folder in which to look for those.
_WITH_FOLDER: dict[str, Callable[[Path, Path], Elements]] = {
    **dict.fromkeys([".vtu", ".pvtu", ".vtp"], vtu.read),
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
}
_NETCDF = ".nc", ".nc4", ".ug", ".g"
_SUFFIXES = [*_READERS, *_WITH_FOLDER, *_NETCDF, *others.MODULES]
_GZIP = b"\x1f\x8b\x08"


def read_elements(path: Path, suffix: str | None = None) -> Elements:
    """Read a file in the format of its suffix, or of the given one. Any fault is a `MeshError`."""
    name = path.stem if path.suffix.lower() == ".gz" else path.name
    suffix = suffix or Path(name).suffix.lower()
    with as_mesh_errors(path, suffix):
        if suffix not in _SUFFIXES:
            raise MeshError(f"the suffix {suffix!r} is not known; use {', '.join(_SUFFIXES)}.")
        with _unzipped(path, name) as plain:
            return _read(plain, suffix, path.parent)


@contextlib.contextmanager
def as_mesh_errors(path: Path, suffix: str) -> Iterator[None]:
    """Turn errors into `MeshError`, since a damaged file can raise any kind of exception."""
    try:
        if not path.exists():
            raise MeshError(f"there is no such file in {path.absolute().parent}.")
        if path.is_dir():
            raise MeshError("this is a folder; name a mesh file in it.")
        with np.errstate(all="ignore"):
            yield
    except (MeshError, ImportError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror and error.filename:
            raise MeshError(f"cannot read {error.filename}: {error.strerror}.") from error
        raise MeshError(
            f"the file is damaged, cut off or no {suffix} file ({type(error).__name__}: {error})."
        ) from error


def _read(path: Path, suffix: str, folder: Path) -> Elements:
    start = _start(path)
    if len(start) < 1024 and not start.strip(b" \t\r\n\0\xef\xbb\xbf\xfe\xff"):
        raise MeshError("the file is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise MeshError("this is a Git LFS pointer; fetch the file with `git lfs pull`.")

    # Two suffixes serve two formats each: .msh also ANSYS's, and .ugrid also AFLR's.
    if suffix == ".msh" and start.lstrip().startswith(b"("):
        return others.read(path, "ansys", folder)
    if suffix in _NETCDF or (suffix == ".ugrid" and start.startswith(netcdf.MARKS)):
        with netcdf.opened(path) as file:
            if "connect1" not in file.variables:
                return climate.read(file)
        return others.read(path, "exodus", folder)
    if suffix in others.MODULES:
        return others.read(path, others.MODULES[suffix], folder)
    return _READERS[suffix](path) if suffix in _READERS else _WITH_FOLDER[suffix](path, folder)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


@contextlib.contextmanager
def _unzipped(path: Path, name: str) -> Iterator[Path]:
    """A file itself, or its contents under a name in a temporary folder if it is gzipped."""
    if not _start(path).startswith(_GZIP):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with gzip.open(path) as packed, open(Path(folder, name), "wb") as plain:
            shutil.copyfileobj(packed, plain)
        yield Path(folder, name)
