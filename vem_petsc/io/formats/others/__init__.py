"""The formats that meshio reads, and that have no reader of our own."""

import contextlib
import importlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.others import features
from vem_petsc.io.formats.others.conversion import from_meshio
from vem_petsc.io.parsing import hdf5
from vem_petsc.io.parsing.limits import BYTES, spend
from vem_petsc.io.parsing.text import read_text
from vem_petsc.io.raw_mesh import RawMesh

MODULES = {
    **{".avs": "avsucd", ".cgns": "cgns", ".f3grid": "flac3d", ".h5m": "h5m", ".hmf": "hmf"},
    **{".mdpa": "mdpa", ".vol": "netgen", ".wkt": "wkt", ".post": "permas", ".dato": "permas"},
    **{
        ".dat": "tecplot",
        ".tec": "tecplot",
        ".ele": "tetgen",
        ".node": "tetgen",
        ".ugrid": "ugrid",
    },
}
"""meshio's module for each suffix."""

_OF_TEXT = "avsucd", "mdpa", "netgen", "permas", "tecplot", "wkt"
_MAX_READS_AT_END = 100


def read(path: Path, module: str) -> RawMesh:
    """The elements that one of meshio's modules reads, with their groups and arrays.

    `meshio.read` is not used, since it ends the process when a file is damaged.
    """
    if module in ("cgns", "tetgen"):  # Of these, meshio reads tetrahedra alone.
        raise MeshError("CGNS, TetGen and Triangle are not supported; save the surface as VTK.")
    reader = importlib.import_module(f"meshio.{module}").read
    if module in ("h5m", "hmf"):
        with hdf5.opened(path) as file:
            file.visititems(_check_size)
        return from_meshio(reader(path))

    data = read_text(path) if module in _OF_TEXT else path.read_bytes()
    features.check(data, module)
    if module in ("flac3d", "ugrid"):
        return from_meshio(reader(path))
    parts = []
    for part in _zones(data) if module == "tecplot" else [data]:
        with _end_guarded(part) as file:
            is_text = module not in ("ansys", "mdpa")
            parts.append(from_meshio(reader(io.TextIOWrapper(file, "utf-8") if is_text else file)))
    return parts[0] if len(parts) == 1 else RawMesh.concatenate(parts)


def _check_size(_: str, item: Any) -> None:
    if getattr(item, "shape", None):
        hdf5.check_size(item)


def _zones(text: bytes) -> Iterator[bytes]:
    """Each zone of a Tecplot file as a file of its own, since meshio reads the first alone."""
    head, *zones = re.split(rb"(?im)^(?=[ \t]*ZONE\b)", text)
    if not zones:
        raise MeshError("there is no ZONE, so this is no Tecplot file, or it is cut off.")
    spend(BYTES, len(head) * len(zones), "its header, which each zone repeats,")
    return (head + zone for zone in zones)


@contextlib.contextmanager
def _end_guarded(data: bytes) -> Iterator[BinaryIO]:
    """A real file, as NumPy needs, that raises an error if its end is read again and again.

    Several of meshio's readers would wait for ever for the rest of a file that is cut off.
    """
    with tempfile.NamedTemporaryFile() as copy:
        copy.write(data)
        copy.flush()
        with io.BufferedReader(_EndGuardedFile(copy.name)) as file:
            yield file


class _EndGuardedFile(io.FileIO):
    _misses = 0

    def readinto(self, buffer: Any, /) -> int:
        count = super().readinto(buffer) or 0
        self._misses = 0 if count else self._misses + 1
        if self._misses > _MAX_READS_AT_END:
            raise MeshError("the file is cut off.")
        return count
