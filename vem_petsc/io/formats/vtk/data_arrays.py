"""The numbers of a <DataArray> in VTK's XML formats.

The attribute `format` says where they are:

    ascii       In the element, as text.
    binary      In the element, as base64.
    appended    At an `offset` after the `_` in the file's <AppendedData>, as base64 or raw bytes.

Binary data starts with a header. Without compression, the header is the number of bytes. With
compression, it holds the number of blocks, the unpacked sizes of a full block and of the last one,
and the packed size of each block.
"""

import base64
import bisect
import lzma
import zlib
from collections.abc import Callable
from typing import NamedTuple, Protocol
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.stream import Stream
from vem_petsc.io.parsing.text import cut_off, parse_numbers, plain
from vem_petsc.utilities.arrays import Array, offsets_of


class _Decompressor(Protocol):
    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


_DECOMPRESSORS: dict[str, Callable[[], _Decompressor]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class AppendedData(NamedTuple):
    """The contents of a file's <AppendedData>, and whether they are raw bytes and not base64."""

    data: bytes = b""
    is_raw: bool = False


class ArrayDecoder:
    """Decodes the arrays of one file, given the root of its XML and its appended data."""

    def __init__(self, root: Element, appended: AppendedData) -> None:
        self._appended = appended
        self._byte_order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header_type = "u8" if root.get("header_type") == "UInt64" else "u4"
        self._compressor = root.get("compressor")
        self._offsets = sorted(int(array.get("offset", 0)) for array in root.iter("DataArray"))

    def values(self, array: Element, count: int) -> Array:
        """The numbers of a <DataArray>. There must be exactly `count` of them."""
        name = array.get("Name", "the points")
        if array.get("format", "ascii").lower() == "ascii":
            values = parse_numbers(plain(_own_text(array)), first_line=None)
        else:
            values = self._binary_values(array, name, count)

        if len(values) < count:
            raise cut_off(f"numbers for {name}", count, len(values))
        if len(values) > count:
            raise MeshError(f"{name}: there are more than the {count} numbers that are claimed.")
        return values

    def _binary_values(self, array: Element, name: str, count: int) -> Array:
        type_name = array.get("type", "")
        is_bits = type_name == "Bit"
        dtype = np.dtype("u1" if is_bits else type_name.lower())
        numbers_per_byte = 8 if is_bits else 1 / dtype.itemsize

        stream = self._stream(array)
        if self._compressor:
            max_size = max(count, 0) * dtype.itemsize
            data = self._take_compressed(stream, name, max_size, numbers_per_byte)
        else:
            size = stream.take_int(self._header_type, name)
            data = bytes(stream.source[stream.position : stream.position + size])
            spend(NUMBERS, int(len(data) * numbers_per_byte), f"the array {name!r}")

        stored_type = f"{self._byte_order}{dtype.kind}{dtype.itemsize}"
        values = np.frombuffer(data, stored_type, len(data) // dtype.itemsize)
        return np.unpackbits(values)[:count] if is_bits else values

    def _stream(self, array: Element) -> Stream:
        """The bytes of an array, from their header on."""
        if array.get("format", "").lower() != "appended":
            return Stream(_from_base64(_own_text(array)), byte_order=self._byte_order)

        start = int(array.get("offset", 0))
        if self._appended.is_raw:
            return Stream(self._appended.data, start, self._byte_order)

        # In base64, an array runs up to the offset of the next one.
        next_array = bisect.bisect(self._offsets, start)
        end = self._offsets[next_array] if next_array < len(self._offsets) else None
        return Stream(_from_base64(self._appended.data[start:end]), byte_order=self._byte_order)

    def _take_compressed(
        self, stream: Stream, name: str, max_size: int, numbers_per_byte: float
    ) -> bytes:
        """Unpack the blocks of an array, and stop a few bytes beyond `max_size`."""
        if self._compressor not in _DECOMPRESSORS:
            raise MeshError(f"{self._compressor} is not supported; save with ZLib, or with none.")
        new_decompressor = _DECOMPRESSORS[self._compressor]

        num_blocks, block_size, last_size = stream.take(3, self._header_type, name).tolist()
        packed_sizes = stream.take(num_blocks, self._header_type, name)
        bounds = stream.position + offsets_of(packed_sizes)

        # The size of the last block is given as 0 if that block is full.
        stated_size = (num_blocks - 1) * block_size + (last_size or block_size)
        max_size = min(max_size, stated_size)
        spend(NUMBERS, int(max_size * numbers_per_byte), f"the array {name!r}")

        data = bytearray()
        for start, end in zip(bounds[:-1], bounds[1:], strict=True):
            if len(data) > max_size:
                break
            # Room for one number too many lets `values` notice an array that is too long.
            room = min(max_size - len(data) + 8, 2**62)
            data += new_decompressor().decompress(bytes(stream.source[start:end]), room)
        return bytes(data)


def _own_text(array: Element) -> bytes:
    """The text of an element, without that of its children, such as <InformationKey>."""
    pieces = [array.text or "", *(inner.tail or "" for inner in array)]
    return " ".join(pieces).encode()


def _from_base64(text: bytes) -> bytes:
    """Decode base64 in which a header and its data may each have their own padding."""
    parts = (part for part in text.split(b"=") if part.strip())
    return b"".join(base64.b64decode(part + b"==") for part in parts)
