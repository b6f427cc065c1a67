"""The formats that meshio reads for us, since they have no reader of our own.

`features` checks a file before meshio sees it, and `conversion` turns the result into a `FileMesh`.
"""

import contextlib
import importlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.formats.others import features
from vem_petsc.io.formats.others.conversion import from_meshio
from vem_petsc.io.parsing import hdf5
from vem_petsc.io.parsing.limits import BYTES, spend
from vem_petsc.io.parsing.text import read_text

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

MESHIO_MODULES = {
    ".avs": "avsucd",
    ".cgns": "cgns",
    ".f3grid": "flac3d",
    ".h5m": "h5m",
    ".hmf": "hmf",
    ".mdpa": "mdpa",
    ".vol": "netgen",
    ".wkt": "wkt",
    ".post": "permas",
    ".dato": "permas",
    ".dat": "tecplot",
    ".tec": "tecplot",
    ".ele": "tetgen",
    ".node": "tetgen",
    ".ugrid": "ugrid",
}
"""meshio's module for each suffix."""

# meshio's modules, grouped by what they read, and by whether they take a path or an open file.
_READ_ONLY_TETRAHEDRA = ("cgns", "tetgen")
_READ_HDF5 = ("h5m", "hmf")
_READ_TEXT = ("avsucd", "mdpa", "netgen", "permas", "tecplot", "wkt")
_TAKE_A_PATH = ("flac3d", "ugrid")
_TAKE_A_BINARY_FILE = ("ansys", "mdpa")

_MAX_READS_AT_END = 100


def read(path: Path, module: str) -> FileMesh:
    """The mesh that one of meshio's modules reads, with its groups and arrays.

    `meshio.read` is not used, since it ends the process when a file is damaged.
    """
    if module in _READ_ONLY_TETRAHEDRA:
        raise MeshError("CGNS, TetGen and Triangle are not supported; save the surface as VTK.")
    meshio_read = importlib.import_module(f"meshio.{module}").read

    if module in _READ_HDF5:
        with hdf5.opened(path) as hdf5_file:
            hdf5_file.visititems(_check_size)
        return from_meshio(meshio_read(path))

    data = read_text(path) if module in _READ_TEXT else path.read_bytes()
    features.check(data, module)
    if module in _TAKE_A_PATH:
        return from_meshio(meshio_read(path))

    zones = _tecplot_zones(data) if module == "tecplot" else [data]
    meshes = []
    for zone in zones:
        with _guarded_copy(zone) as file:
            source = file if module in _TAKE_A_BINARY_FILE else io.TextIOWrapper(file, "utf-8")
            meshes.append(from_meshio(meshio_read(source)))
    return meshes[0] if len(meshes) == 1 else FileMesh.concatenate(meshes)


def _check_size(name: str, item: object) -> None:
    """Count a member of an HDF5 file against the limits, if it is an array."""
    if getattr(item, "shape", None):
        hdf5.check_size(item)


def _tecplot_zones(text: bytes) -> Iterator[bytes]:
    """Each zone of a Tecplot file as a file of its own, since meshio reads only the first zone."""
    header, *zones = re.split(rb"(?im)^(?=[ \t]*ZONE\b)", text)
    if not zones:
        raise MeshError("there is no ZONE, so this is no Tecplot file, or it is cut off.")
    spend(BYTES, len(header) * len(zones), "its header, which each zone repeats,")
    return (header + zone for zone in zones)


@contextlib.contextmanager
def _guarded_copy(data: bytes) -> Iterator[BinaryIO]:
    """Copy `data` to a temporary `_EndGuardedFile`, since NumPy cannot read a file in memory."""
    with tempfile.NamedTemporaryFile() as copy:
        copy.write(data)
        copy.flush()
        with io.BufferedReader(_EndGuardedFile(copy.name)) as file:
            yield file


class _EndGuardedFile(io.FileIO):
    """A file that raises an error if it is read at its end again and again.

    Several of meshio's readers would otherwise wait for ever for the rest of a truncated file.
    """

    _num_empty_reads = 0

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        count = super().readinto(buffer) or 0
        if count:
            self._num_empty_reads = 0
        else:
            self._num_empty_reads += 1
        if self._num_empty_reads > _MAX_READS_AT_END:
            raise MeshError("the file is cut off.")
        return count
