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
from vem_petsc.io.elements import Elements
from vem_petsc.io.formats import hdf5, netcdf
from vem_petsc.io.formats.others import abaqus, exodus
from vem_petsc.io.formats.others.conversion import from_meshio
from vem_petsc.io.text import as_name, as_utf8, tidy

MODULES = {
    **{".inp": "abaqus", ".avs": "avsucd", ".cgns": "cgns", ".xml": "dolfin", ".f3grid": "flac3d"},
    **{".e": "exodus", ".exo": "exodus", ".ex2": "exodus", ".h5m": "h5m", ".hmf": "hmf"},
    **{".mdpa": "mdpa", ".med": "med", ".mesh": "medit", ".meshb": "medit", ".vol": "netgen"},
    **{".bdf": "nastran", ".fem": "nastran", ".nas": "nastran", ".su2": "su2", ".wkt": "wkt"},
    **{".post": "permas", ".dato": "permas", ".dat": "tecplot", ".tec": "tecplot"},
    **{".ele": "tetgen", ".node": "tetgen", ".ugrid": "ugrid"},
}
"""meshio's module for each suffix."""

_OF_TEXT = "abaqus", "avsucd", "mdpa", "nastran", "netgen", "permas", "su2", "tecplot", "wkt"
# WKT is checked against these first, for meshio's pattern takes exponential time on bad text.
_POINT = r"\s+".join([r"[+-]?(?:\d++\.?\d*+|\.\d++)"] * 3) + r"(?:\s+[+-]?\d++\.?\d*+)?\s*"
_TIN = rf"TIN\s*\((?>\s*\(\s*\(\s*{_POINT}(?:,\s*{_POINT}){{3}}\)\s*\)\s*,?)*\s*\)"
_MAX_READS_AT_END = 100


def read(path: Path, module: str, folder: Path) -> Elements:
    """The elements that one of meshio's modules reads, with their groups and arrays.

    `meshio.read` is not used, since it ends the process when a file is damaged.
    """
    reader = importlib.import_module(f"meshio.{module}").read
    if module in ("cgns", "h5m", "hmf", "med"):
        hdf5.library()
    if module == "exodus":
        with netcdf.opened(path) as file:
            return exodus.with_groups(from_meshio(reader(path)), file)
    if module == "ansys":
        with _end_guarded(path.read_bytes()) as file:
            return from_meshio(reader(file))
    if module not in _OF_TEXT and path.suffix.lower() != ".mesh":
        return from_meshio(reader(path))

    is_deck = module == "abaqus"
    text = abaqus.plain_deck(path, folder) if is_deck else as_name(tidy(as_utf8(path.read_bytes())))
    if module == "wkt" and not re.fullmatch(_TIN, text.strip()):
        raise MeshError("the file is cut off, or is no TIN of plain decimal numbers.")
    with _end_guarded(text.encode()) as file:
        return from_meshio(reader(file if module == "mdpa" else io.TextIOWrapper(file, "utf-8")))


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
