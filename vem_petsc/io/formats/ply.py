"""The Polygon File Format: a header that lists the properties of elements, then their records."""

import dataclasses
import re
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import Table, as_text, as_utf8, cut_off, integers, plain
from vem_petsc.io.raw_mesh import Arrays, RawMesh, volume_mesh
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_NAMES = "char uchar short ushort int uint float double"
_SIZED_NAMES = "int8 uint8 int16 uint16 int32 uint32 float32 float64 int64 uint64"
_TYPES = dict(zip(f"{_NAMES} {_SIZED_NAMES}".split(), 2 * "bBhHiIfd" + "qQ", strict=True))
_AXES = ("x", "y", "z")
_LISTS = ("vertex_indices", "vertex_index")

Columns = dict[str, tuple[Array, Array]]  # For each property, each record's count and all values.


class _Property(NamedTuple):
    name: str
    kind: str
    length_kind: str = ""  # For a list.


def read(path: Path) -> RawMesh:
    """The faces of a .ply file."""
    data = path.read_bytes()
    if not re.search(rb"(?i)(?:\A|[\r\n])[ \t]*format[ \t]+binary", data):
        data = as_utf8(data)
    end = re.search(rb"end_header[ \t]*(\r*\n|\r)", data)
    if end is None:
        raise MeshError("there is no end_header, so this is no PLY file, or it is cut off.")
    lines = as_text(data[: end.start()]).splitlines()
    order, layout = _header(lines)
    found: dict[str, Columns] = {}
    position = end.end()
    rest = Table.parse(b"" if order else plain(data[position:]), len(lines) + 2)
    for name, count, properties in layout:
        if name in ("tetra", "tetrahedra", "cell") and count:
            raise volume_mesh(f"it has elements {name!r}")
        if name == "tristrips" and count:
            raise MeshError("the element 'tristrips' is not supported; save it with faces.")
        if order:
            found[name], position = _from_bytes(data, position, count, properties, order, name)
        else:
            table, rest = rest.split(count, f"records of {name}")
            found[name] = _from_table(table, properties)
    rest.check_empty("records")
    if order and data[position:].strip():
        raise MeshError("the file holds more records than its header claims; correct the count.")

    vertex = found.get("vertex", {})
    face = found.get("face", {})
    lists = next((face[name] for name in _LISTS if name in face), None)
    if "x" not in vertex or "y" not in vertex or lists is None:
        raise MeshError("a mesh needs the elements vertex, with x and y, and face, with a list.")
    points = np.stack([vertex[axis][1] for axis in _AXES if axis in vertex], axis=1).astype(float)
    return dataclasses.replace(
        RawMesh.polygons(points, offsets_of(lists[0]), integers(lists[1], "indices")),
        point_data=_arrays(vertex, _AXES),
        cell_data=_arrays(face, _LISTS),
    )


def _arrays(columns: Columns, used: tuple[str, ...]) -> Arrays:
    """The further properties, except lists whose lengths differ."""
    return {
        name: values.reshape(len(sizes), -1)
        for name, (sizes, values) in columns.items()
        if name not in used and len(values) and (sizes == sizes[0]).all()
    }


def _header(lines: list[str]) -> tuple[str, list[tuple[str, int, list[_Property]]]]:
    """The byte order, if any, and each element's name, count and properties."""
    order = ""
    layout = list[tuple[str, int, list[_Property]]]()
    for number, line in enumerate(lines, 1):
        try:
            words = line.partition("#")[0].split()
            match [word.lower() for word in words]:
                case ["format", name, *_]:
                    order = _ORDERS[name]
                case ["element", name, count]:
                    layout.append((name, int(count), []))
                case ["property", "list", length_kind, kind, _]:
                    kinds = _TYPES[kind], _TYPES[length_kind]
                    layout[-1][2].append(_Property(_name(words[-1]), *kinds))
                case ["property", kind, _]:
                    layout[-1][2].append(_Property(_name(words[-1]), _TYPES[kind]))
                case ["element" | "property", *_]:
                    raise ValueError
        except (LookupError, ValueError):
            raise MeshError(f"line {number}: {line.strip()[:60]!r} is not valid.") from None
    return order, layout


def _name(word: str) -> str:
    """The names that make the mesh may be in any case. The others are kept as they are."""
    return word.lower() if word.lower() in (*_AXES, *_LISTS) else word


def _from_table(table: Table, properties: list[_Property]) -> Columns:
    columns = {}
    starts = np.zeros(len(table), np.int64)
    for name, _, length_kind in properties:
        sizes = np.ones_like(starts)
        if length_kind:
            sizes = integers(table.columns(starts, 1), "the lengths of lists")
            starts = starts + 1
        columns[name] = sizes, table.columns(starts, sizes)
        starts = starts + sizes
    for row in np.flatnonzero(starts < table.sizes)[:1]:
        raise MeshError(f"line {table.lines[row]} has more numbers than the header lists for it.")
    return columns


def _from_bytes(
    data: bytes, position: int, count: int, properties: list[_Property], order: str, what: str
) -> tuple[Columns, int]:
    """The records from a position on, and the position after them."""
    widths = np.array([struct.calcsize(order + each.kind) for each in properties], int)
    heads = np.array([struct.calcsize(order + each.length_kind) for each in properties], int)
    if not properties:
        return {}, position
    room = (len(data) - position) // int(np.where(heads, heads, widths).sum())
    if not 0 <= count <= room:
        raise cut_off(f"records of {what}", count, room)

    def gather(starts: Array, sizes: Array, kind: str) -> Array:
        dtype = np.dtype(order + kind)
        unaligned = np.ndarray(len(data) - dtype.itemsize + 1, dtype, data, strides=(1,))
        shifts = ranges(np.zeros_like(sizes), sizes) * dtype.itemsize
        return unaligned[np.repeat(starts, sizes) + shifts]

    sizes = np.ones((count, len(properties)), np.int64)
    if heads.any() and count:
        steps = list(zip(properties, widths.tolist(), heads.tolist(), strict=True))
        sizes[:, heads > 0] = _lengths(data, position, count, steps, order, what).reshape(count, -1)
    bounds = position + offsets_of((heads + sizes * widths).ravel())
    starts = bounds[:-1].reshape(sizes.shape) + heads
    columns = {
        name: (sizes[:, i], gather(starts[:, i], sizes[:, i], kind))
        for i, (name, kind, _) in enumerate(properties)
    }
    return columns, int(bounds[-1])


def _lengths(
    data: bytes,
    position: int,
    count: int,
    steps: list[tuple[_Property, int, int]],
    order: str,
    what: str,
) -> Array:
    """The lengths of all lists. Each record's place depends on all before it."""
    readers = [(struct.Struct(order + p.length_kind).unpack_from, w, h) for p, w, h in steps]
    lengths = []
    for record in range(count):
        for unpack, width, head in readers:
            length = int(unpack(data, position)[0]) if 0 < head <= len(data) - position else 1
            position += head + length * width
            if length < 0 or position > len(data):
                raise cut_off(f"records of {what}", count, record)
            if head:
                lengths.append(length)
    return np.array(lengths, np.int64)
