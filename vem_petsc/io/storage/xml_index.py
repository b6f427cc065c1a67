"""A hash table at the end of an XML file, by which a writer finds entries without parsing it.

It is text in processing instructions, which readers of XML skip. The XML alone is the truth: an
index that is missing or out of date is made anew.
"""

import binascii
import contextlib
import hashlib
import os
import re
from collections.abc import Iterator
from typing import BinaryIO

Record = tuple[int, int, int]

_SLOT = b"%16s %011x %09x %07x"  # A key's digest, and its record. A checksum follows.
_WIDTH = len(_SLOT % (b"", 0, 0, 0) + b" 0000\n")
_EMPTY = b" " * (_WIDTH - 1) + b"\n"
_PAGE = 16  # The slots in one processing instruction. Parsers refuse one that is very long.
_OPEN = b"<?index\n"
_CLOSE = b"?>"
_PAGE_WIDTH = len(_OPEN) + _PAGE * _WIDTH + len(_CLOSE)
_FOOTER = b"<?vem-petsc index at %011x, pages %07x, used %08x, %s?>\n"
_FOOTER_WIDTH = len(_FOOTER % (0, 0, 0, b"valid"))
_VALID = re.compile(
    rb"<\?vem-petsc index at ([0-9a-f]+), pages ([0-9a-f]+), used ([0-9a-f]+), valid\?>\n"
)


class Index:
    """Maps strings to any number of records, by open addressing with linear probing."""

    def __init__(self, file: BinaryIO, start: int, num_pages: int, num_used: int) -> None:
        self._file = file
        self._start = start
        self._num_pages = num_pages
        self._num_used = num_used

    @staticmethod
    def of(file: BinaryIO) -> "Index | None":
        """A file's index, unless a change was cut short or another program has edited the file."""
        end = file.seek(0, os.SEEK_END) - _FOOTER_WIDTH
        footer = _VALID.fullmatch(read_at(file, max(end, 0), _FOOTER_WIDTH))
        if footer is None:
            return None
        start, num_pages, num_used = (int(field, 16) for field in footer.groups())
        if start + num_pages * _PAGE_WIDTH != end:
            return None
        return Index(file, start, num_pages, num_used)

    @staticmethod
    def append_to(file: BinaryIO, capacity: int) -> "Index":
        """Add an empty index, with room for a number of records, to the end of a file."""
        index = Index(file, file.seek(0, os.SEEK_END), 2 * capacity // _PAGE + 1, 0)
        file.write((_OPEN + _PAGE * _EMPTY + _CLOSE) * index._num_pages)
        index._write_footer(b"valid")
        return index

    def has_room(self, count: int) -> bool:
        """Whether half of the slots would still be empty with some more records."""
        return 2 * (self._num_used + count) <= _PAGE * self._num_pages

    def get(self, key: str) -> list[Record]:
        """All records of a key."""
        return [record for _, record in self._probe(key) if record is not None]

    def add(self, key: str, record: Record) -> None:
        """Give a key one more record."""
        *_, (place, _) = self._probe(key)
        write_at(self._file, place, _slot(key, record))
        self._num_used += 1

    def set(self, key: str, record: Record) -> None:
        """Give a key its only record."""
        place, old = next(self._probe(key))
        write_at(self._file, place, _slot(key, record))
        if old is None:
            self._num_used += 1

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Mark the index as out of date, until the block has ended without an error."""
        self._write_footer(b"stale")
        yield
        self._write_footer(b"valid")

    def _probe(self, key: str) -> Iterator[tuple[int, Record | None]]:
        """The places and records of a key's slots, and then the place of an empty slot."""
        digest = _digest(key)
        num_slots = _PAGE * self._num_pages
        first = int(digest, 16)
        for number in range(first, first + num_slots):
            page, slot = divmod(number % num_slots, _PAGE)
            place = self._start + page * _PAGE_WIDTH + len(_OPEN) + slot * _WIDTH
            text = read_at(self._file, place, _WIDTH)
            if text == _EMPTY:
                yield place, None
                return
            if text != _with_checksum(text[:-6]):
                self._write_footer(b"stale")
                raise ValueError(
                    f"the index in {self._file.name} is damaged; the next write makes it anew."
                )
            fields = text.split()
            if fields[0] == digest:
                yield place, (int(fields[1], 16), int(fields[2], 16), int(fields[3], 16))

    def _write_footer(self, state: bytes) -> None:
        footer = _FOOTER % (self._start, self._num_pages, self._num_used, state)
        write_at(self._file, self._start + self._num_pages * _PAGE_WIDTH, footer)


def read_at(file: BinaryIO, place: int, count: int) -> bytes:
    """Some bytes of a file."""
    file.seek(place)
    return file.read(count)


def write_at(file: BinaryIO, place: int, data: bytes) -> None:
    """Write over some bytes of an unbuffered file."""
    file.seek(place)
    while data:
        data = data[file.write(data) :]


def _slot(key: str, record: Record) -> bytes:
    return _with_checksum(_SLOT % (_digest(key), *record))


def _with_checksum(text: bytes) -> bytes:
    return b"%s %04x\n" % (text, binascii.crc_hqx(text, 0))


def _digest(key: str) -> bytes:
    return hashlib.sha256(ascii(key).encode()).hexdigest()[:16].encode()
