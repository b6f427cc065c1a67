"""VTK's XML formats for unstructured grids and polygon data, and lists of their pieces."""

import base64
import bisect
import lzma
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.vtk.cells import (
    GHOSTS,
    POLY_LINE,
    POLY_VERTEX,
    POLYGON,
    STRIP,
    TAG_NAMES,
    from_vtk,
)
from vem_petsc.io.parsing.limits import NUMBERS, read_included, spend
from vem_petsc.io.parsing.markup import child, parse_xml
from vem_petsc.io.parsing.text import Stream, as_utf8, cut_off, integers, numbers, plain
from vem_petsc.io.raw_mesh import Arrays, RawMesh, attempt
from vem_petsc.utilities.arrays import Array, offsets_of

_POLYDATA = {"Verts": POLY_VERTEX, "Lines": POLY_LINE, "Polys": POLYGON, "Strips": STRIP}
_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def read(path: Path, folder: Path) -> RawMesh:
    """The elements of a .vtu, .vtp or .pvtu file, whose pieces are in `folder`."""
    files = [_File(path)]
    if sources := [piece.get("Source") for piece in files[0].root.iterfind(".//Piece[@Source]")]:
        files = [_File(folder / str(source)) for source in sources]
    pieces = [file.elements(piece) for file in files for piece in file.pieces()]
    if not pieces:
        raise MeshError("there is no <Piece>, and so there are no cells.")
    return pieces[0] if len(pieces) == 1 else RawMesh.concatenate(pieces)


class _File:
    """A file's XML, and the data that is appended to it and may be no text."""

    def __init__(self, path: Path) -> None:
        data = read_included(path)
        self._appended = b""
        self._is_raw = False
        if b"<AppendedData" not in data:  # Raw data is no text, so only the XML may be decoded.
            data = as_utf8(data)
        if match := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            end = data.rfind(b"</AppendedData>")
            if end < match.end():
                raise MeshError("the file is cut off: <AppendedData> has no end.")
            self._appended = data[match.end() : end]
            self._is_raw = b"raw" in match[1]
            data = data[: match.start()] + b"</VTKFile>"
        self.root = root = parse_xml(data)
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = "u8" if root.get("header_type") == "UInt64" else "u4"
        self._compressor = root.get("compressor")
        self._starts = sorted(int(array.get("offset", 0)) for array in root.iter("DataArray"))

    def pieces(self) -> list[Element]:
        kind = self.root.get("type")
        if kind not in ("UnstructuredGrid", "PolyData"):
            raise MeshError(f"VTK's {kind} is not supported; save it as an UnstructuredGrid.")
        return self.root.findall("*/Piece")

    def elements(self, piece: Element) -> RawMesh:
        count = int(piece.get("NumberOfPoints", 0))
        points = np.zeros((0, 3))
        if count:
            array = child(piece, "Points/DataArray")
            width = int(array.get("NumberOfComponents", 3))
            points = self._values(array, count * width).astype(float).reshape(count, width)

        nothing = np.zeros(0, np.int64)
        sizes = [nothing]
        nodes = [nothing]
        kinds = [nothing]
        for name in ("Cells", *_POLYDATA):
            if count := int(piece.get(f"NumberOf{name}", 0)):
                ends = self._indices(piece, name, "offsets", count)
                sizes.append(np.diff(ends, prepend=0))
                nodes.append(self._indices(piece, name, "connectivity", int(ends[-1])))
                if name in _POLYDATA:
                    kinds.append(np.full(count, _POLYDATA[name]))
                else:
                    kinds.append(self._indices(piece, name, "types", count))
        types = np.concatenate(kinds)
        data = self._arrays(piece, "Cell", len(types)), self._arrays(piece, "Point", len(points))
        offsets = offsets_of(np.concatenate(sizes))
        return from_vtk(points, offsets, np.concatenate(nodes), types, *data)

    def _arrays(self, piece: Element, kind: str, count: int) -> Arrays:
        """The arrays on cells or on points, with None for a damaged one.

        Damaged tags or ghost marks are an error, since the mesh would be wrong without them.
        """

        def rows(array: Element) -> Array:
            width = int(array.get("NumberOfComponents") or 1)
            return self._values(array, count * width).reshape(count, width)

        arrays = Arrays()
        for array in piece.iterfind(f"{kind}Data/DataArray"):
            if array.get("type") != "String" and count:
                name = array.get("Name", "")
                is_needed = kind == "Cell" and name in (*TAG_NAMES, GHOSTS)
                arrays[name] = rows(array) if is_needed else attempt(rows, array)
        return arrays

    def _indices(self, piece: Element, parent: str, name: str, count: int) -> Array:
        array = child(piece, f"{parent}/DataArray[@Name='{name}']")
        return integers(self._values(array, count), name)

    def _values(self, array: Element, count: int) -> Array:
        """The `count` numbers of a <DataArray>."""
        name = array.get("Name", "the points")
        form = array.get("format", "ascii").lower()
        text = " ".join([array.text or "", *(inner.tail or "" for inner in array)]).encode()
        if form == "ascii":
            values = numbers(plain(text), None)
        else:
            is_bit = array.get("type") == "Bit"
            dtype = np.dtype("u1" if is_bit else array.get("type", "").lower())
            start = int(array.get("offset", 0))
            limit = max(count, 0) * dtype.itemsize
            if form != "appended":
                stream = Stream(_from_base64(text), 0, self._order)
            elif self._is_raw:
                stream = Stream(self._appended, start, self._order)
            else:
                following = bisect.bisect(self._starts, start)
                end = self._starts[following] if following < len(self._starts) else None
                stream = Stream(_from_base64(self._appended[start:end]), 0, self._order)
            data = self._unpacked(stream, name, limit, 8 if is_bit else 1 / dtype.itemsize)
            values = np.frombuffer(data, self._order + dtype.str[1:], len(data) // dtype.itemsize)
            values = np.unpackbits(values)[:count] if is_bit else values
        if len(values) < count:
            raise cut_off(f"numbers for {name}", count, len(values))
        if len(values) > count:
            raise MeshError(f"{name}: there are more than the {count} numbers that are claimed.")
        return values

    def _unpacked(self, stream: Stream, name: str, limit: int, density: float) -> bytes:
        """The bytes after a header, up to about `limit`. Each holds `density` numbers."""
        if not self._compressor:
            size = stream.one(self._header, name)
            stored = bytes(stream.source[stream.position : stream.position + size])
            spend(NUMBERS, int(len(stored) * density), f"the array {name!r}")
            return stored
        if self._compressor not in _DECOMPRESSORS:
            raise MeshError(f"{self._compressor} is not supported; save with ZLib, or with none.")
        num_blocks, size, last_size = stream.take(3, self._header, name).tolist()
        bounds = offsets_of(stream.take(num_blocks, self._header, name)) + stream.position
        limit = min(limit, (num_blocks - 1) * size + (last_size or size))
        spend(NUMBERS, int(limit * density), f"the array {name!r}")
        data = bytearray()
        for start, end in zip(bounds[:-1], bounds[1:], strict=True):
            if len(data) <= limit:
                most = min(limit - len(data) + 8, 2**62)
                block = bytes(stream.source[start:end])
                data += _DECOMPRESSORS[self._compressor]().decompress(block, most)
        return bytes(data)


def _from_base64(text: bytes) -> bytes:
    """A header and its data may be encoded apart, each with its own padding."""
    return b"".join(base64.b64decode(part + b"==") for part in text.split(b"=") if part.strip())
