"""The sections of a Gmsh file, as bytes or as streams of numbers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.stream import Stream
from vem_petsc.io.parsing.text import parse_numbers, plain


class Section(NamedTuple):
    """The bytes between `$Name` and `$EndName`, and the number of their first line in the file."""

    body: bytes
    first_line: int


class GmshFile(NamedTuple):
    """The bytes of a file, and how it stores numbers.

    Attributes:
        data: The whole file.
        byte_order: "<" or ">" for a binary file, and None for text.
        size_type: NumPy's code for size_t, in which format 4.1 stores counts and labels.
    """

    data: bytes
    byte_order: str | None
    size_type: str

    def sections(self, name: str, is_required: bool = False) -> Iterator[Section]:
        """All sections called `name`."""
        opening = re.compile(rb"\$%b[ \t]*(?:#.*)?\r?\n" % name.encode())
        closing = b"$End" + name.encode()

        match = opening.search(self.data)
        if match is None and is_required:
            raise MeshError(f"there is no ${name}: the file is cut off, or was saved unmeshed.")

        line = 1
        counted_up_to = 0
        while match is not None:
            start = match.end()
            end = self.data.find(closing, start)
            if end < 0:
                raise MeshError(f"the file is cut off: ${name} has no $End{name}.")
            line += self.data.count(b"\n", counted_up_to, start)
            counted_up_to = start
            yield Section(self.data[start:end], line)
            match = opening.search(self.data, end)

    def streams(self, name: str, is_required: bool = False) -> Iterator[Stream]:
        """A stream for each section called `name`. Numbers that the caller leaves are an error."""
        for body, first_line in self.sections(name, is_required):
            if self.byte_order:
                stream = Stream(body, byte_order=self.byte_order)
            else:
                stream = Stream(parse_numbers(plain(body), first_line))
            yield stream
            _check_exhausted(stream, name)


def _check_exhausted(stream: Stream, name: str) -> None:
    rest = stream.source[stream.position :]
    if isinstance(rest, bytes):
        rest = rest.strip()
    if len(rest):
        raise MeshError(f"${name} holds more than its header claims; correct the count.")
