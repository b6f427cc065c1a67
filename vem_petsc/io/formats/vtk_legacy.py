"""VTK's legacy format, versions 2 to 5.1: lines of keywords, each followed by text or bytes."""

import re
from pathlib import Path

import numpy as np

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.errors import MeshError
from vem_petsc.io.elements import Elements
from vem_petsc.io.formats.vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, from_vtk
from vem_petsc.io.text import (
    Stream,
    as_name,
    as_utf8,
    counted_lists,
    integers,
    numbers,
    plain,
)

_POLYDATA = {
    "VERTICES": POLY_VERTEX,
    "LINES": POLY_LINE,
    "POLYGONS": POLYGON,
    "TRIANGLE_STRIPS": STRIP,
}
_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4"},
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_HEADER = re.compile(
    rb"(?is)vtk DataFile.{0,2000}?[\r\n][ \t]*(ASCII|BINARY)\b.{0,200}?DATASET\s+(\w+)"
)
_METADATA = rb"(?:\s*METADATA.*\n(?:[ \t]*\S.*\n)*+)*+\s*"  # It ends at a blank line.
_LINE = re.compile(_METADATA + rb"(.*)\n?")
_KEYWORD = re.compile(rb"\n[ \t]*(?!(?i:nan|inf|infinity)\s)[A-Za-z_]")


def read(path: Path) -> Elements:
    """The elements of a .vtk file."""
    data = as_utf8(path.read_bytes())
    header = _HEADER.search(data[:4096])
    if header is None:
        raise MeshError("there is no whole header, so this is no VTK file, or it is cut off.")
    if (kind := header[2].decode().upper()) not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        raise MeshError(f"VTK's {kind} is not supported; save it as an UNSTRUCTURED_GRID.")
    file = _File(data, header.end(), header[1].upper() == b"BINARY")

    points, lists, types, cell_data = None, {}, None, {}
    while words := file.words():
        match [words[0].upper(), *words[1:]]:
            case ["POINTS", count, kind]:
                points = file.take(3 * int(count), kind, "POINTS").astype(float).reshape(-1, 3)
            case [name, count, size] if name == "CELLS" or name in _POLYDATA:
                lists[name] = file.lists(int(count), int(size), name)
            case ["CELL_TYPES", count]:
                types = file.take(int(count), "int", "CELL_TYPES")
            case ["FIELD", _, count]:
                file.field(int(count))
            case ["CELL_DATA" | "POINT_DATA" as name, count]:
                arrays = file.attributes(int(count))
                cell_data.update(arrays if name == "CELL_DATA" else {})
            case _:
                raise MeshError(f"line {file.line}: {' '.join(words)[:60]!r} is not understood.")
    for name, part in ("POINTS", points), ("CELL_TYPES", types if "CELLS" in lists else 0):
        if part is None:
            raise MeshError(f"there are no {name}; the file is cut off.")

    names, nothing = [name for name in ("CELLS", *_POLYDATA) if name in lists], np.zeros(0, int)
    sizes = np.concatenate([nothing, *(np.diff(lists[name][0]) for name in names)])
    nodes = np.concatenate([nothing, *(lists[name][1] for name in names)])
    if types is None:
        kinds = np.array([_POLYDATA[name] for name in names], int)
        types = np.repeat(kinds, [len(lists[name][0]) - 1 for name in names])
    return from_vtk(np.asarray(points), offsets_of(sizes), nodes, types, cell_data)


class _File:
    def __init__(self, data: bytes, position: int, is_binary: bool) -> None:
        if not is_binary:
            head = plain(data[:position])
            data, position = head + plain(data[position:]), len(head)
        self._data, self._position, self._is_binary = data, position, is_binary

    @property
    def line(self) -> int:
        """The number of the line that was read last."""
        return 1 + self._data.count(b"\n", 0, self._position - 1)

    def words(self) -> list[str]:
        """The next line of keywords, or nothing at the end of the file."""
        match = _LINE.match(self._data, self._position)
        assert match is not None
        self._position = match.end()
        return as_name(match[1]).split()

    def starts_with(self, *keywords: str) -> bool:
        """Whether the next line starts with one of the keywords."""
        pattern = _METADATA + rb"(?i:%b)\s" % "|".join(keywords).encode()
        return re.compile(pattern).match(self._data, self._position) is not None

    def take(self, count: int, kind: str, what: str) -> Array:
        """The numbers after a line of keywords."""
        if kind.lower() not in _TYPES:
            raise MeshError(f"line {self.line}: the type {kind!r} is not supported.")
        if self._is_binary:
            stream = Stream(self._data, self._position, ">")
            values = stream.take(count, _TYPES[kind.lower()], what)
            self._position = stream.position
            return values
        line, keyword = self.line, _KEYWORD.search(self._data, self._position - 1)
        end = keyword.start() + 1 if keyword else len(self._data)
        stream = Stream(numbers(self._data[self._position : end], line + 1))
        values, self._position = stream.take(count, _TYPES[kind.lower()], what), end
        if stream.position < len(stream.source):
            raise MeshError(f"line {line}: more numbers follow than the {count} claimed.")
        return values

    def lists(self, count: int, size: int, what: str) -> tuple[Array, Array]:
        """The offsets and the nodes of cells."""
        if not self.starts_with("OFFSETS"):
            return counted_lists(self.take(size, "int", what), count, "cells")
        offsets = integers(self.take(count, self.words()[1], "OFFSETS"), "OFFSETS")
        nodes = integers(self.take(size, self.words()[1], "CONNECTIVITY"), "CONNECTIVITY")
        return offsets if count else offsets_of([]), nodes

    def field(self, count: int) -> dict[str, Array]:
        """The arrays of a FIELD."""
        arrays = {}
        for _ in range(count):
            name, width, length, kind = self.words()
            if kind.lower() == "string" and not self._is_binary:
                for _ in range(int(width) * int(length)):
                    self._position = self._data.index(b"\n", self._position) + 1
            else:
                arrays[name] = self.take(int(width) * int(length), kind, name)
        return arrays

    def attributes(self, count: int) -> dict[str, Array]:
        """The arrays for `count` points or cells. Those of unknown kinds are skipped."""
        arrays, parts = {}, ("CELL_DATA", "POINT_DATA")
        while not self.starts_with(*parts) and (words := self.words()):
            match [words[0].upper(), *words[1:]]:
                case ["SCALARS", name, kind, *width] if kind.lower() in _TYPES:
                    if self.starts_with("LOOKUP_TABLE"):
                        self.words()
                    arrays[name] = self.take(count * int(width[0] if width else 1), kind, name)
                case [keyword, name, kind] if keyword in _WIDTHS and kind.lower() in _TYPES:
                    self.take(count * _WIDTHS[keyword], kind, name)
                case ["FIELD", _, length]:
                    arrays.update(self.field(int(length)))
                case _:
                    names = "|".join([*parts, "SCALARS", "FIELD"]).encode()
                    known = re.compile(rb"(?:%b) " % names).search(self._data, self._position)
                    self._position = known.start() if known else len(self._data)
        return arrays
