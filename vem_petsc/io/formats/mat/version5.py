"""MATLAB's format 5, which `save -v6` and `save -v7` write.

After a header of 128 bytes, the file is a sequence of *items*. Each has a type and a length, of
four bytes each, and then a body. A variable is an item of the type MATRIX, which may be packed
by zlib in an item of the type COMPRESSED. The body of a MATRIX is again a sequence of items:

    flags, shape, name, numbers                                 A numeric matrix, by columns.
    flags, shape, name, MATRIX, MATRIX, ...                     A cell array.
    flags, shape, name, width of names, names, MATRIX, ...      A struct, with its fields.

SciPy's reader is not used, since it trusts the lengths, and a damaged file can crash the process.
"""

import functools
import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.mat.variables import ENTRY_COST, Scope, Variable
from vem_petsc.io.parsing.limits import NUMBERS, check_depth, spend
from vem_petsc.io.parsing.text import as_text, cut_off
from vem_petsc.utilities.arrays import Array

_FILE_HEADER_SIZE = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}  # By the last two bytes of the header.
_TAG_SIZE = 8  # The bytes of an item's type and length.
_ALIGNMENT = 8  # A body is padded to a multiple of this many bytes, unless it is compressed.
_ARRAY_HEADER_SIZE = 1024  # These bytes are enough for the flags, shape and name of a variable.

# The types of item.
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = {
    **{1: "i1", 3: "i2", 5: "i4", 12: "i8"},
    **{2: "u1", 4: "u2", 6: "u4", 13: "u8"},
    **{7: "f4", 9: "f8"},
}

# The classes of array.
_CELL = 1
_STRUCT = 2
_NUMERIC = range(6, 16)
_OPAQUE = 17  # An object, which has no shape and name in the usual places.
_CLASS_BITS = 0xFF
_COMPLEX_BIT = 0x800

_Items = Iterator[tuple[int, memoryview]]  # The type and the body of each item.


class _ArrayHeader(NamedTuple):
    """The first three items of a MATRIX. A complex array has `_COMPLEX_BIT` in its class."""

    array_class: int
    shape: list[int]
    name: str

    @property
    def is_single_struct(self) -> bool:
        return self.array_class == _STRUCT and math.prod(self.shape) == 1


class Reader:
    """The variables in the bytes of a file."""

    def __init__(self, data: bytes) -> None:
        mark = data[_FILE_HEADER_SIZE - 2 : _FILE_HEADER_SIZE]
        if mark not in _BYTE_ORDERS:
            raise MeshError("the file is cut off, or in no known format; write it with `save -v7`.")
        self._data = memoryview(data)[_FILE_HEADER_SIZE:]
        self._byte_order = _BYTE_ORDERS[mark]
        self._tag = struct.Struct(self._byte_order + "II")

    def variables(self) -> Iterator[Variable]:
        """The variables, with each struct replaced by its fields."""
        for item_type, body in self._items(self._data):
            if item_type == _COMPRESSED:
                yield from self._compressed_variables(body)
            elif item_type == _MATRIX and len(body):
                yield from self._matrix_variables(body, ())

    def _compressed_variables(self, packed: memoryview) -> Iterator[Variable]:
        """The variables in a COMPRESSED item. A struct is unpacked now, and others on demand."""
        start = memoryview(zlib.decompressobj().decompress(packed, _ARRAY_HEADER_SIZE))
        item_type, size = self._tag.unpack_from(start)
        if item_type != _MATRIX or size == 0:
            return
        header = self._take_header(self._items(start[_TAG_SIZE:]))

        def unpack() -> memoryview:
            spend(NUMBERS, size // 8, f"the variable {header.name!r}")  # A float has 8 bytes.
            data = zlib.decompressobj().decompress(packed, _TAG_SIZE + size + _ALIGNMENT)
            _, body = next(self._items(memoryview(data)))
            return body

        if header.is_single_struct:
            yield from self._matrix_variables(unpack(), ())
        else:
            yield Variable((), header.name, lambda: self._read_array(unpack()))

    def _matrix_variables(
        self, body: memoryview, scope: Scope, field_name: str = ""
    ) -> Iterator[Variable]:
        """The variable in the body of a MATRIX, or its fields if it is a struct."""
        check_depth(len(scope), "its structs")
        items = self._items(body)
        header = self._take_header(items)
        name = field_name or header.name
        if not header.is_single_struct:
            yield Variable(scope, name, functools.partial(self._read_array, body))
            return

        width = int(self._take_numbers(items)[0])
        names = self._take_bytes(items)
        for i, (_, field) in enumerate(items):
            spend(NUMBERS, ENTRY_COST, "the fields of a struct")
            if len(field):
                inner_name, _, _ = names[i * width : (i + 1) * width].partition(b"\0")
                yield from self._matrix_variables(field, (*scope, name), as_text(inner_name))

    def _read_array(self, body: memoryview, depth: int = 0) -> Array:
        """The value in the body of a MATRIX. A cell array becomes an array of objects."""
        check_depth(depth, "its cell arrays")
        if len(body) == 0:
            return np.zeros((0, 0))
        items = self._items(body)
        array_class, shape, _ = self._take_header(items)
        count = math.prod(shape)

        if array_class == _CELL:
            spend(NUMBERS, ENTRY_COST * count, f"a cell array of {count:,} entries")
            # Take one extra entry, so that `reshape` fails if there are too many.
            entries = itertools.islice(items, count + 1)
            arrays = (self._read_array(entry, depth + 1) for _, entry in entries)
            values = np.fromiter(arrays, object)
        elif array_class in _NUMERIC:
            values = self._take_numbers(items)
            spend(NUMBERS, values.size, f"a matrix of {values.size:,} entries")
        else:
            raise MeshError("points and cells must be real and full matrices, or cell arrays.")

        if values.size < count:
            raise cut_off("entries of an array", count, values.size)
        return values.reshape(shape, order="F")

    def _take_header(self, items: _Items) -> _ArrayHeader:
        flags = int(self._take_numbers(items)[0])
        array_class = flags & (_CLASS_BITS | _COMPLEX_BIT)
        if array_class == _OPAQUE:
            return _ArrayHeader(array_class, [], "")
        shape = self._take_numbers(items).tolist()
        name = as_text(self._take_bytes(items))
        return _ArrayHeader(array_class, shape, name)

    def _take_numbers(self, items: _Items) -> Array:
        item_type, body = next(items)
        return np.frombuffer(body, self._byte_order + _NUMBER_TYPES[item_type])

    def _take_bytes(self, items: _Items) -> bytes:
        _, body = next(items)
        return bytes(body)

    def _items(self, data: memoryview) -> _Items:
        position = 0
        while position < len(data):
            item_type, size = self._tag.unpack_from(data, position)
            if item_type >> 16:
                # A small item has its length and type in four bytes, and its body in the next four.
                size = item_type >> 16
                item_type &= 0xFFFF
                start = position + 4
                position += _TAG_SIZE
            else:
                padding = 0 if item_type == _COMPRESSED else -size % _ALIGNMENT
                start = position + _TAG_SIZE
                position = start + size + padding

            if start + size > len(data):
                raise cut_off("bytes", size, len(data) - start)
            yield item_type, data[start : start + size]
