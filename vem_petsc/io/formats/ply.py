"""The Polygon File Format (PLY): a header that declares *elements*, and then their records.

    ply
    format ascii 1.0                        Or binary_little_endian, or binary_big_endian.
    element vertex 4                        An element's name, and its number of records.
    property float x                        A number in each record.
    property float y
    element face 2
    property list uchar int vertex_indices  A list in each record: its length, then its entries.
    end_header

In this file, "element" has PLY's meaning: a table such as that of all vertices. Further properties
of the vertices and the faces become arrays on the points and on the cells.
"""

import dataclasses
import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import Arrays, FileMesh, volume_mesh
from vem_petsc.io.parsing.table import Table
from vem_petsc.io.parsing.text import as_text, as_utf8, cut_off, integers, plain
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
# The code of each of PLY's types, which both `struct` and NumPy understand.
_TYPE_CODES = {
    **{"char": "b", "short": "h", "int": "i"},
    **{"uchar": "B", "ushort": "H", "uint": "I"},
    **{"int8": "b", "int16": "h", "int32": "i", "int64": "q"},
    **{"uint8": "B", "uint16": "H", "uint32": "I", "uint64": "Q"},
    **{"float": "f", "double": "d", "float32": "f", "float64": "d"},
}
_AXES = ("x", "y", "z")
_CORNER_LISTS = ("vertex_indices", "vertex_index")  # The names that a face's corners may have.


class _Property(NamedTuple):
    """A number or a list in each record. For a list, `length_code` is the type of its length."""

    name: str
    type_code: str
    length_code: str = ""


class _Element(NamedTuple):
    """An element as the header declares it."""

    name: str
    num_records: int
    properties: list[_Property]


class _Column(NamedTuple):
    """One property of all records: how many values each record has, and the values end to end."""

    sizes: Array
    values: Array


_Columns = dict[str, _Column]  # The columns of one element, by the names of its properties.


def read(path: Path) -> FileMesh:
    """The mesh in a .ply file."""
    data = path.read_bytes()
    if not re.search(rb"(?i)(?:\A|[\r\n])[ \t]*format[ \t]+binary", data):
        data = as_utf8(data)
    header_end = re.search(rb"end_header[ \t]*(\r*\n|\r)", data)
    if header_end is None:
        raise MeshError("there is no end_header, so this is no PLY file, or it is cut off.")

    header_lines = as_text(data[: header_end.start()]).splitlines()
    byte_order, elements = _parse_header(header_lines)
    if byte_order:
        columns = _BinaryBody(data, header_end.end(), byte_order).read(elements)
    else:
        rows = Table.parse(plain(data[header_end.end() :]), first_line=len(header_lines) + 2)
        columns = _read_text_body(rows, elements)
    return _mesh(columns.get("vertex", {}), columns.get("face", {}))


def _mesh(vertex: _Columns, face: _Columns) -> FileMesh:
    corners = next((face[name] for name in _CORNER_LISTS if name in face), None)
    if "x" not in vertex or "y" not in vertex or corners is None:
        raise MeshError("a mesh needs the elements vertex, with x and y, and face, with a list.")

    coordinates = [vertex[axis].values for axis in _AXES if axis in vertex]
    points = np.stack(coordinates, axis=1).astype(float)
    mesh = FileMesh.polygons(points, offsets_of(corners.sizes), integers(corners.values, "indices"))
    return dataclasses.replace(
        mesh,
        point_data=_further_arrays(vertex, _AXES),
        cell_data=_further_arrays(face, _CORNER_LISTS),
    )


def _further_arrays(columns: _Columns, used_names: tuple[str, ...]) -> Arrays:
    """The properties that the mesh itself does not use, except lists of varying length."""
    arrays = Arrays()
    for name, (sizes, values) in columns.items():
        if name not in used_names and len(values) and (sizes == sizes[0]).all():
            arrays[name] = values.reshape(len(sizes), -1)
    return arrays


def _parse_header(lines: list[str]) -> tuple[str, list[_Element]]:
    """The byte order, which is "" for text, and the elements."""
    byte_order = ""
    elements: list[_Element] = []
    for number, line in enumerate(lines, 1):
        words = line.partition("#")[0].split()
        try:
            match [word.lower() for word in words]:
                case ["format", name, *_]:
                    byte_order = _BYTE_ORDERS[name]
                case ["element", name, count]:
                    elements.append(_Element(name, int(count), []))
                case ["property", "list", length_type, value_type, _]:
                    name = _property_name(words[-1])
                    declared = _Property(name, _TYPE_CODES[value_type], _TYPE_CODES[length_type])
                    elements[-1].properties.append(declared)
                case ["property", value_type, _]:
                    declared = _Property(_property_name(words[-1]), _TYPE_CODES[value_type])
                    elements[-1].properties.append(declared)
                case ["element" | "property", *_]:
                    raise ValueError
        except (LookupError, ValueError):
            raise MeshError(f"line {number}: {line.strip()[:60]!r} is not valid.") from None
    return byte_order, elements


def _property_name(word: str) -> str:
    """The names of coordinates and corners are put in lower case. Other names keep their case."""
    return word.lower() if word.lower() in (*_AXES, *_CORNER_LISTS) else word


def _check_supported(element: _Element) -> None:
    if element.num_records == 0:
        return
    if element.name in ("tetra", "tetrahedra", "cell"):
        raise volume_mesh(f"it has elements {element.name!r}")
    if element.name == "tristrips":
        raise MeshError("the element 'tristrips' is not supported; save it with faces.")


def _read_text_body(rows: Table, elements: list[_Element]) -> dict[str, _Columns]:
    """The columns of each element, from a text file with one record on each line."""
    columns = {}
    for element in elements:
        _check_supported(element)
        records, rows = rows.split(element.num_records, f"records of {element.name}")
        columns[element.name] = _text_columns(records, element.properties)
    rows.check_empty("records")
    return columns


def _text_columns(records: Table, properties: list[_Property]) -> _Columns:
    columns = {}
    starts = np.zeros(len(records), np.int64)  # Where the next property starts in each record.
    for name, _, length_code in properties:
        if length_code:
            sizes = integers(records.columns(starts, 1), "the lengths of lists")
            starts = starts + 1
        else:
            sizes = np.ones_like(starts)
        columns[name] = _Column(sizes, records.columns(starts, sizes))
        starts = starts + sizes

    is_too_long = starts < records.sizes
    if is_too_long.any():
        line = records.lines[is_too_long.argmax()]
        raise MeshError(f"line {line} has more numbers than the header lists for it.")
    return columns


class _BinaryBody:
    """The records of a binary file, which start at the byte `position` of its `data`."""

    def __init__(self, data: bytes, position: int, byte_order: str) -> None:
        self._data = data
        self._position = position
        self._byte_order = byte_order

    def read(self, elements: list[_Element]) -> dict[str, _Columns]:
        """The columns of each element."""
        columns = {}
        for element in elements:
            _check_supported(element)
            columns[element.name] = self._take_records(element)
        if self._data[self._position :].strip():
            raise MeshError(
                "the file holds more records than its header claims; correct the count."
            )
        return columns

    def _take_records(self, element: _Element) -> _Columns:
        """The columns of the element that comes next."""
        _, count, properties = element
        if not properties:
            return {}
        value_bytes = np.array([self._size_of(code) for _, code, _ in properties], int)
        length_bytes = np.array([self._size_of(code) for _, _, code in properties], int)
        is_list = length_bytes > 0

        smallest_record = int(np.where(is_list, length_bytes, value_bytes).sum())
        available = (len(self._data) - self._position) // smallest_record
        if not 0 <= count <= available:
            raise cut_off(f"records of {element.name}", count, available)

        # `sizes` and `starts` are (records, properties): the number of values, and the first byte.
        sizes = np.ones((count, len(properties)), np.int64)
        if is_list.any() and count:
            sizes[:, is_list] = self._list_lengths(element).reshape(count, -1)
        bounds = self._position + offsets_of((length_bytes + sizes * value_bytes).ravel())
        starts = bounds[:-1].reshape(sizes.shape) + length_bytes
        self._position = int(bounds[-1])

        return {
            name: _Column(sizes[:, i], self._gather(starts[:, i], sizes[:, i], type_code))
            for i, (name, type_code, _) in enumerate(properties)
        }

    def _list_lengths(self, element: _Element) -> Array:
        """The lengths of the lists in all records of the element that comes next.

        This needs a loop, since the place of a record depends on all the lengths before it.
        """
        steps = []
        for _, type_code, length_code in element.properties:
            unpack_length = struct.Struct(self._byte_order + length_code).unpack_from
            steps.append((unpack_length, self._size_of(length_code), self._size_of(type_code)))

        data = self._data
        position = self._position
        lengths = []
        for record in range(element.num_records):
            for unpack_length, length_bytes, value_bytes in steps:
                has_length = 0 < length_bytes <= len(data) - position
                length = int(unpack_length(data, position)[0]) if has_length else 1
                position += length_bytes + length * value_bytes
                if length < 0 or position > len(data):
                    raise cut_off(f"records of {element.name}", element.num_records, record)
                if length_bytes:
                    lengths.append(length)
        return np.array(lengths, np.int64)

    def _gather(self, starts: Array, sizes: Array, type_code: str) -> Array:
        """For each i, read `sizes[i]` values from the byte `starts[i]` on, and concatenate them."""
        dtype = np.dtype(self._byte_order + type_code)
        # Entry i of this view is the value that starts at byte i.
        length = len(self._data) - dtype.itemsize + 1
        value_at_byte = np.ndarray(length, dtype, self._data, strides=(1,))
        shifts = ranges(np.zeros_like(sizes), sizes) * dtype.itemsize
        return value_at_byte[np.repeat(starts, sizes) + shifts]

    def _size_of(self, type_code: str) -> int:
        """The bytes of a type, or 0 for the code ""."""
        return struct.calcsize(self._byte_order + type_code)
