"""Numbers in sequence, for formats in which counts, not line ends, separate the records."""

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import cut_off, integers
from vem_petsc.utilities.arrays import Array, offsets_of, ranges


class Stream:
    """A cursor in a sequence of numbers. It lets one reader serve both text and binary files.

    Args:
        source: The bytes of a binary file, or the array of numbers that a text held.
        position: The byte or the number at which to start.
        byte_order: "<" for little-endian bytes, or ">" for big-endian ones.
    """

    def __init__(self, source: bytes | Array, position: int = 0, byte_order: str = "<") -> None:
        self.source = source
        self.position = position
        self.byte_order = byte_order

    def take(self, count: int, type_code: str, what: str) -> Array:
        """The next `count` numbers, as int64 or float64.

        Args:
            count: The number of values, which may come from a damaged header.
            type_code: NumPy's code for the type in which a binary file stores them, such as "i4".
            what: Their name in an error.
        """
        source = self.source
        dtype = np.dtype(self.byte_order + type_code)
        count = int(count)
        stride = dtype.itemsize if isinstance(source, bytes) else 1

        start = self.position
        available = (len(source) - start) // stride
        if not 0 <= count <= available:
            raise cut_off(f"numbers for {what}", count, available)
        self.position += count * stride

        if isinstance(source, bytes):
            values = np.frombuffer(source, dtype, count, start)
        else:
            values = source[start : self.position]
        return values.astype(float) if dtype.kind == "f" else integers(values, what)

    def take_int(self, type_code: str, what: str) -> int:
        """The next number, which must be an integer."""
        return int(self.take(1, type_code, what)[0])


def counted_lists(values: Array, count: int, what: str) -> tuple[Array, Array]:
    """Split `values` into offsets and entries. It holds `count` lists, each led by its length.

    For example, 3 a b c 2 d e gives the offsets 0 3 5 and the entries a b c d e.
    """
    if not 0 <= count <= len(values):
        raise cut_off(what, count, len(values))

    # If all lists are as long as the first, their lengths are found without a loop.
    stride = int(values[0]) + 1 if count else 1
    could_be_uniform = stride > 0 and stride * count == len(values)
    if could_be_uniform and (values[::stride] == stride - 1).all():
        length_positions = stride * np.arange(count)
    else:
        length_positions = _walk_lists(values, count, what)

    lengths = values[length_positions]
    return offsets_of(lengths), values[ranges(length_positions + 1, lengths)]


def _walk_lists(values: Array, count: int, what: str) -> Array:
    """The position of each list's length, found by stepping from one list to the next."""
    length_positions = np.empty(count, np.int64)
    view = values.data  # A memoryview gives single numbers faster than an array does.
    position = 0
    for row in range(count):
        if position >= len(view) or not 0 <= view[position] < len(view) - position:
            raise cut_off(what, count, row)
        length_positions[row] = position
        position += 1 + view[position]

    if position < len(view):
        raise MeshError(f"the file holds more than the {count} {what} that its header claims.")
    return length_positions
