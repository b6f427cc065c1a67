"""The sections of a Gmsh file, as text or as numbers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import Stream, numbers, plain


class File(NamedTuple):
    """The bytes of a file, and how it stores numbers."""

    data: bytes
    order: str | None  # The byte order of a binary file, or None for text.
    size: str  # The type of counts and labels in format 4.1.

    def sections(self, name: str, is_needed: bool = False) -> Iterator[tuple[bytes, int]]:
        """The body of each section of a name, and the line on which it starts."""
        opening, end = re.compile(rb"\$%b[ \t]*(?:#.*)?\r?\n" % name.encode()), 0
        line = 1
        counted = 0
        while match := opening.search(self.data, end):
            end = self.data.find(b"$End" + name.encode(), match.end())
            if end < 0:
                raise MeshError(f"the file is cut off: ${name} has no $End{name}.")
            line += self.data.count(b"\n", counted, match.end())
            counted = match.end()
            yield self.data[match.end() : end], line
        if is_needed and end == 0:
            raise MeshError(f"there is no ${name}: the file is cut off, or was saved unmeshed.")

    def streams(self, name: str, is_needed: bool = False) -> Iterator[Stream]:
        """The numbers of each section of a name, all of which must be taken."""
        for body, line in self.sections(name, is_needed):
            stream = (
                Stream(body, 0, self.order) if self.order else Stream(numbers(plain(body), line))
            )
            yield stream
            _check_spent(stream, name)


def _check_spent(stream: Stream, name: str) -> None:
    rest = stream.source[stream.position :]
    if len(rest.strip() if isinstance(rest, bytes) else rest):
        raise MeshError(f"${name} holds more than its header claims; correct the count.")
