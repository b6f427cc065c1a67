"""MATLAB files with an array of points, and a cell array or a matrix of cells."""

import dataclasses
import functools
import itertools
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing import hdf5
from vem_petsc.io.parsing.limits import NUMBERS, check_depth, spend
from vem_petsc.io.parsing.text import as_text, cut_off, integers
from vem_petsc.io.raw_mesh import RawMesh, before_padding, volume_mesh
from vem_petsc.utilities.arrays import Array, offsets_of

_POINTS = ("node", "nodes", "vertices", "points", "coordinates", "coords")
_CELLS = ("elem", "elems", "element", "elements", "cells", "faces")
# Names that belong together win over a stray variable of another convention.
_PAIRS = (
    *(("node", "elem"), ("node", "element"), ("nodes", "elems"), ("nodes", "elements")),
    *(("vertices", "elements"), ("vertices", "cells"), ("vertices", "faces"), ("points", "cells")),
)
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15  # The other types of item.
_CELL, _STRUCT, _NUMERIC, _OPAQUE = 1, 2, range(6, 16), 17  # The classes of array.
_HEAD = 1024  # Bytes that are enough for the class, the shape and the name of a variable.
_ITEM_COST = 32  # An array of its own takes as much memory as so many numbers.

# The structs that lead to a variable, its name, and a function that reads it.
_Variable = tuple[tuple[str, ...], str, Callable[[], Array]]


def read(path: Path) -> RawMesh:
    """The cells of a .mat file, from its variables or from the fields of a struct."""
    with path.open("rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    if is_hdf5:
        with hdf5.opened(path) as file:
            points, cells, notes = _choose(_from_hdf5(file))
    else:
        points, cells, notes = _choose(_Version5(path.read_bytes()).variables())
    if points.dtype.kind not in "fiu" or points.ndim != 2:
        raise MeshError("the points must be a real matrix, with a row for each.")
    if points.shape[1] > 3:
        points = points.T
        cells = cells.T if len(cells) < cells.shape[-1] else cells

    if cells.dtype == object:
        rows = [np.ravel(row) for row in cells.ravel(order="F")]
        if any(row.dtype == object for row in rows):
            raise volume_mesh("its cells are lists of faces")
        # MATLAB stores each list in the smallest type that holds it.
        sizes = np.array([len(row) for row in rows], int)
        nodes = np.concatenate([[], *rows], dtype=float)
    else:
        # Short rows are padded at their ends, with NaN or with zeros.
        is_node = before_padding(np.isnan(cells.astype(float)) | (cells == 0))
        sizes = is_node.sum(axis=1)
        nodes = cells[is_node]
    points = points.astype(float)
    nodes = integers(nodes, "indices")
    elements = RawMesh.polygons(points, offsets_of(sizes), nodes, base=1)
    if points.shape[1] == 3 and len(sizes) and (sizes == 4).all():
        elements.check_nodes()
        _refuse_tetrahedra(points[elements.nodes].reshape(-1, 4, 3))
    return dataclasses.replace(elements, notes=notes)


def _choose(variables: Iterator[_Variable]) -> tuple[Array, Array, tuple[str, ...]]:
    """The points and the cells of the top level, or else of the outermost struct that has both."""
    scopes: dict[tuple[str, ...], dict[str, Callable[[], Array]]] = {}
    # What comes later wins, so `node` wins over `Node`.
    for scope, name, value in sorted(variables, key=lambda v: (-len(v[0]), v[1].islower())):
        scopes.setdefault(scope, {})[name.lower()] = value
    whole = [s for s, own in scopes.items() if own.keys() & _POINTS and own.keys() & _CELLS]
    homes = {name: scope for scope in whole[-1:] or scopes for name in scopes[scope]}
    pairs = [*_PAIRS, *itertools.product(_POINTS, _CELLS)]
    pair = next((pair for pair in pairs if homes.keys() >= set(pair)), None)
    if pair is None:
        raise MeshError(
            "a mesh needs the variables node and elem, or vertices and elements; the file has "
            f"{', '.join(homes) or 'none'}."
        )
    notes = {}
    for name in pair:
        holders = whole or [scope for scope in scopes if name in scopes[scope]]
        rivals = [".".join(scope) for scope in holders if len(scope) == len(homes[name])]
        notes[f"took the last of the structs {', '.join(rivals)}"] = len(rivals) > 1
    points, cells = (scopes[homes[name]][name]() for name in pair)
    return points, cells, tuple(note for note, is_needed in notes.items() if is_needed)


def _refuse_tetrahedra(corners: Array) -> None:
    """Refuse cells of four corners that are far from flat. The file does not say their type."""
    arms = corners[:, 1:] - corners[:, :1]
    if np.median(np.abs(np.linalg.det(arms)) / np.linalg.norm(arms, axis=2).prod(axis=1)) > 0.3:
        raise volume_mesh("its cells are tetrahedra")


class _Version5:
    """The format of `save -v6` and `-v7`: nested items, each with a type and a length.

    SciPy's reader trusts those, and a damaged file crashes the process.
    """

    def __init__(self, data: bytes) -> None:
        if data[126:128] not in (b"IM", b"MI"):
            raise MeshError("the file is cut off, or in no known format; write it with `save -v7`.")
        self._data = memoryview(data)[128:]
        self._order = "<" if data[126:128] == b"IM" else ">"
        self._tag = struct.Struct(self._order + "II")

    def variables(self) -> Iterator[_Variable]:
        """The variables, and the fields of structs."""
        for kind, body in self._items(self._data):
            if kind == _COMPRESSED:
                yield from self._compressed(body)
            elif kind == _MATRIX and len(body):
                yield from self._named(body, ())

    def _compressed(self, packed: memoryview) -> Iterator[_Variable]:
        """Of a variable that is no struct only the name is unpacked, until it is wanted."""
        start = memoryview(zlib.decompressobj().decompress(packed, _HEAD))
        kind, size = self._tag.unpack_from(start)
        if kind != _MATRIX or size == 0:
            return
        category, shape, name = self._head(self._items(start[8:]))

        def unpacked() -> memoryview:
            spend(NUMBERS, size // 8, f"the variable {name!r}")
            data = zlib.decompressobj().decompress(packed, 8 + size + 8)
            return next(self._items(memoryview(data)))[1]

        if category == _STRUCT and math.prod(shape) == 1:
            yield from self._named(unpacked(), ())
        else:
            yield (), name, lambda: self._array(unpacked())

    def _named(
        self, body: memoryview, scope: tuple[str, ...], name: str = ""
    ) -> Iterator[_Variable]:
        check_depth(len(scope), "its structs")
        items = self._items(body)
        category, shape, own_name = self._head(items)
        name = name or own_name
        if category == _STRUCT and math.prod(shape) == 1:
            width = int(self._numbers(*next(items))[0])
            names = bytes(next(items)[1])
            for i, (_, value) in enumerate(items):
                spend(NUMBERS, _ITEM_COST, "the fields of a struct")
                if len(value):
                    field = names[i * width : (i + 1) * width].partition(b"\0")[0]
                    yield from self._named(value, (*scope, name), as_text(field))
        else:
            yield scope, name, functools.partial(self._array, body)

    def _array(self, body: memoryview, depth: int = 0) -> Array:
        check_depth(depth, "its cell arrays")
        if len(body) == 0:
            return np.zeros((0, 0))
        items = self._items(body)
        category, shape, _ = self._head(items)
        if category == _CELL:
            count = math.prod(shape)
            spend(NUMBERS, _ITEM_COST * count, f"a cell array of {count:,} entries")
            entries = itertools.islice(items, count + 1)
            values = np.fromiter((self._array(value, depth + 1) for _, value in entries), object)
        elif category in _NUMERIC:
            values = self._numbers(*next(items))
            spend(NUMBERS, values.size, f"a matrix of {values.size:,} entries")
        else:
            raise MeshError("points and cells must be real and full matrices, or cell arrays.")
        if values.size < math.prod(shape):
            raise cut_off("entries of an array", math.prod(shape), values.size)
        return values.reshape(shape, order="F")

    def _head(self, items: Iterator[tuple[int, memoryview]]) -> tuple[int, list[int], str]:
        """An array's class, with the bit for complex numbers, its shape and its name."""
        category = int(self._numbers(*next(items))[0]) & 0x8FF
        if category == _OPAQUE:
            return category, [], ""
        return category, self._numbers(*next(items)).tolist(), as_text(bytes(next(items)[1]))

    def _numbers(self, kind: int, body: memoryview) -> Array:
        return np.frombuffer(body, self._order + _TYPES[kind])

    def _items(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        position = 0
        while position < len(data):
            kind, size = self._tag.unpack_from(data, position)
            start = position + 8
            step = 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if kind >> 16:  # Up to four bytes share the place of the length.
                kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
            if start + size > len(data):
                raise cut_off("bytes", size, len(data) - start)
            yield kind, data[start : start + size]
            position += step


def _from_hdf5(file: Any) -> Iterator[_Variable]:
    def value(dataset: Any) -> Array:
        array = hdf5.stored(dataset).T
        if array.dtype == object:  # A cell array holds references.
            spend(NUMBERS, _ITEM_COST * array.size, f"a cell array of {array.size:,} entries")
            for index in np.ndindex(array.shape):
                array[index] = hdf5.stored(file[array[index]])
        return array

    structs = [key for key in file if hasattr(file[key], "keys") and key[0] != "#"]
    for scope, group in [*(((key,), file[key]) for key in structs), ((), file)]:
        for name in group:
            if hasattr(group[name], "shape"):
                yield scope, name, functools.partial(value, group[name])
