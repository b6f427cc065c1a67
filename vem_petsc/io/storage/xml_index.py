"""A hash table at the end of an XML file, by which a writer finds entries without parsing it.

The table is text inside processing instructions, which readers of XML skip. Each instruction is a
*page* of slots. A slot is a line of fixed width, which is blank or holds the digest of a key, a
record and a checksum. A footer says where the table starts, and whether it is valid or stale.

The table holds nothing that the XML does not. If it is missing or stale, it is made anew.
"""

import binascii
import contextlib
import hashlib
import os
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

_SLOT = b"%16s %011x %09x %07x"  # A key's digest, and its record.
_CHECKSUM = b" %04x\n"  # The end of a slot.
_CHECKSUM_WIDTH = len(_CHECKSUM % 0)
_SLOT_WIDTH = len(_SLOT % (b"", 0, 0, 0)) + _CHECKSUM_WIDTH
_EMPTY_SLOT = b" " * (_SLOT_WIDTH - 1) + b"\n"

_SLOTS_PER_PAGE = 16  # Parsers refuse a processing instruction that is very long.
_PAGE_START = b"<?index\n"
_EMPTY_PAGE = _PAGE_START + _SLOTS_PER_PAGE * _EMPTY_SLOT + b"?>"
_PAGE_WIDTH = len(_EMPTY_PAGE)

_FOOTER = b"<?vem-petsc index at %011x, pages %07x, used %08x, %s?>\n"
_FOOTER_WIDTH = len(_FOOTER % (0, 0, 0, b"valid"))
_VALID_FOOTER = re.compile(
    rb"<\?vem-petsc index at ([0-9a-f]+), pages ([0-9a-f]+), used ([0-9a-f]+), valid\?>\n"
)


class Record(NamedTuple):
    """What the index stores for a key: a range of bytes in the file, and an associated integer."""

    position: int
    length: int
    number: int


class _Slot(NamedTuple):
    """A slot's position in the file, and its record unless the slot is empty."""

    position: int
    record: Record | None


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
        footer_start = file.seek(0, os.SEEK_END) - _FOOTER_WIDTH
        footer = _VALID_FOOTER.fullmatch(read_at(file, max(footer_start, 0), _FOOTER_WIDTH))
        if footer is None:
            return None

        start, num_pages, num_used = (int(field, 16) for field in footer.groups())
        if start + num_pages * _PAGE_WIDTH != footer_start:
            return None
        return Index(file, start, num_pages, num_used)

    @staticmethod
    def append_to(file: BinaryIO, capacity: int) -> "Index":
        """Add an empty index, with room for a number of records, to the end of a file."""
        start = file.seek(0, os.SEEK_END)
        num_pages = 2 * capacity // _SLOTS_PER_PAGE + 1
        file.write(num_pages * _EMPTY_PAGE)

        index = Index(file, start, num_pages, num_used=0)
        index._write_footer(b"valid")
        return index

    def has_room(self, count: int) -> bool:
        """Whether half of the slots would still be empty with `count` more records."""
        return 2 * (self._num_used + count) <= _SLOTS_PER_PAGE * self._num_pages

    def get(self, key: str) -> list[Record]:
        """All records of a key."""
        return [slot.record for slot in self._probe(key) if slot.record is not None]

    def add(self, key: str, record: Record) -> None:
        """Give a key one more record."""
        *_, empty_slot = self._probe(key)
        write_at(self._file, empty_slot.position, _slot_text(key, record))
        self._num_used += 1

    def set(self, key: str, record: Record) -> None:
        """Set or replace a key's record. The key must not have several records."""
        slot = next(self._probe(key))
        write_at(self._file, slot.position, _slot_text(key, record))
        if slot.record is None:
            self._num_used += 1

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Mark the index as stale, until the block has ended without an error."""
        self._write_footer(b"stale")
        yield
        self._write_footer(b"valid")

    def _probe(self, key: str) -> Iterator[_Slot]:
        """The slots that hold a key, and then the empty slot at which the search ends."""
        digest = _digest(key)
        num_slots = _SLOTS_PER_PAGE * self._num_pages
        first = int(digest, 16)
        for number in range(first, first + num_slots):
            page, line = divmod(number % num_slots, _SLOTS_PER_PAGE)
            position = self._start + page * _PAGE_WIDTH + len(_PAGE_START) + line * _SLOT_WIDTH
            text = read_at(self._file, position, _SLOT_WIDTH)
            if text == _EMPTY_SLOT:
                yield _Slot(position, None)
                return

            contents = text[:-_CHECKSUM_WIDTH]
            if text != _with_checksum(contents):
                self._write_footer(b"stale")
                raise ValueError(
                    f"the index in {self._file.name} is damaged; the next write makes it anew."
                )

            slot_digest, *fields = contents.split()
            if slot_digest == digest:
                yield _Slot(position, Record(*(int(field, 16) for field in fields)))

    def _write_footer(self, state: bytes) -> None:
        footer = _FOOTER % (self._start, self._num_pages, self._num_used, state)
        write_at(self._file, self._start + self._num_pages * _PAGE_WIDTH, footer)


def read_at(file: BinaryIO, position: int, count: int) -> bytes:
    """Read `count` bytes from a position of a file, or all the rest if `count` is -1."""
    file.seek(position)
    return file.read(count)


def write_at(file: BinaryIO, position: int, data: bytes) -> None:
    """Write over some bytes of an unbuffered file, which may take several system calls."""
    file.seek(position)
    while data:
        count = file.write(data)
        data = data[count:]


def _slot_text(key: str, record: Record) -> bytes:
    return _with_checksum(_SLOT % (_digest(key), *record))


def _with_checksum(text: bytes) -> bytes:
    return text + _CHECKSUM % binascii.crc_hqx(text, 0)


def _digest(key: str) -> bytes:
    """Sixteen hexadecimal digits that identify a key."""
    return hashlib.sha256(ascii(key).encode()).hexdigest()[:16].encode()
