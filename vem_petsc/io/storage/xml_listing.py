"""An XML file that gains and loses entries in place, and is well-formed at every moment.

A *list* is an element whose children, its *entries*, may change. Each list ends in blank room
inside a processing instruction, which readers of XML skip:

    <Collection>
    <?entry ?><DataSet timestep="0.0" .../>
    <?entry ?                                           ?>
    </Collection>

A new entry is written into the room, followed by the start of the next instruction. The entry is
then still inside the old instruction. One more byte, the `>` that we call the entry's *switch*,
ends that instruction and so shows the entry. Clearing the switch hides the entry again. So neither
a kill nor a reader without a lock can meet half an entry. When the room is used up, the file is
replaced by a file of twice the size.

The index of `xml_index.py` locates three things in each list: the entries with a given key, the
last entry with a given XML tag, and the room. Each record starts at a switch.
"""

import contextlib
import copy
import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, Protocol
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from vem_petsc.io.storage.files import Drafts
from vem_petsc.io.storage.xml_index import Index, Record, read_at, write_at

_BEFORE_SWITCH = b"\n<?entry ?"
_SHOWN = b">"
_HIDDEN = b" "

_LEAST_ROOM = 2**10  # In bytes.
_MOST_ROOM = 2**23  # libxml2, which ParaView uses, refuses instructions of over 10 MB.
_LEAST_RECORDS = 15  # The smallest capacity of an index.


class Schema(Protocol):
    """Says which elements of a format are lists, and by which keys their entries are found."""

    def parse(self, text: bytes) -> Element:
        """The root of a file of this format, whichever program wrote it."""

    def list_name(self, element: Element) -> str | None:
        """The name of a list, or None for any other element."""

    def keys(self, entry: Element, number: int) -> list[str]:
        """The keys of an entry that is the `number`th of its tag in its list, counted from 1."""


@dataclass(frozen=True)
class Entry:
    """An entry as the file has it. This object is valid until the next change to the file.

    Attributes:
        element: The entry's XML.
        number: The entry's place among the list's entries with the same XML tag, counted from 1.
            Hidden entries count too, until the file is laid out anew.
        switch: The position of the entry's switch in the file.
    """

    element: Element
    number: int
    switch: int


@dataclass
class _Layout:
    """Text that is being prepared for the file, with the records that the index needs for it.

    Attributes:
        start: The position in the file at which the text will start.
        text: The text so far.
        added_records: The keys and records that are to be added to the index.
        replaced_records: The records that replace the only record of their key.
    """

    start: int
    text: bytearray = field(default_factory=bytearray)
    added_records: list[tuple[str, Record]] = field(default_factory=list)
    replaced_records: dict[str, Record] = field(default_factory=dict)

    @property
    def num_records(self) -> int:
        return len(self.added_records) + len(self.replaced_records)

    @property
    def end(self) -> int:
        return self.start + len(self.text)


class Listing:
    """The lists of a file, for one writer that holds the lock.

    A change is made in place if it fits. Otherwise the whole file is laid out anew in memory, and
    `draft` saves it.

    Args:
        path: The file.
        schema: The file's format.
        root: The XML with which the file starts anew, or None to extend the file.
    """

    def __init__(self, path: Path, schema: Schema, root: Element | None = None) -> None:
        self._path = path
        self._schema = schema
        self._file: BinaryIO = io.BytesIO()
        if root is not None:
            self._lay_out(root)
            return

        with contextlib.ExitStack() as stack:
            self._file = stack.enter_context(path.open("r+b", buffering=0))
            index = Index.of(self._file)
            if index is None:
                self._lay_out(schema.parse(self._text()))
            else:
                self._index = index
                stack.pop_all()  # The file stays open, for changes in place.

    def __enter__(self) -> "Listing":
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def has_list(self, name: str) -> bool:
        """Whether the file has a list of this name."""
        return bool(self._index.get(_room_key(name)))

    def find(self, name: str, key: str) -> list[Entry]:
        """The entries with `key` in the list `name`, in the file's order."""
        records = sorted(self._index.get(_entry_key(name, key)))
        return [self._entry(record) for record in records if self._is_shown(record)]

    def last(self, name: str, tag: str) -> Entry | None:
        """The last entry with the XML tag `tag` in the list `name`, or None."""
        records = self._index.get(_last_key(name, tag))
        return self._entry(records[0]) if records else None

    def add(self, name: str, element: Element, replaced: Sequence[Entry] = ()) -> int:
        """Append an entry to a list, and hide the `replaced` entries. Return the entry's number."""
        last_records = self._index.get(_last_key(name, element.tag))
        number = last_records[0].number + 1 if last_records else 1
        (room,) = self._index.get(_room_key(name))

        layout = _Layout(room.position)
        self._add_entry(layout, name, element, number)
        _check_xml(layout.text[len(_SHOWN) : -len(_BEFORE_SWITCH)], self._path)
        room_left = room.length - len(layout.text)
        layout.replaced_records[_room_key(name)] = Record(layout.end, room_left, 0)

        fits = room_left > 0 and self._index.has_room(layout.num_records)
        # A list contains instructions, which would end the instruction around the room too soon.
        is_list = self._schema.list_name(element) is not None
        if not fits or is_list:
            return self._add_in_memory(name, element, replaced)
        self._add_in_place(layout, replaced)
        return number

    def draft(self, drafts: Drafts) -> None:
        """Write a draft of the file, unless all changes were made in place."""
        if isinstance(self._file, io.BytesIO):
            with drafts.draft(self._path) as draft:
                draft.write_bytes(self._file.getvalue())

    def _text(self) -> bytes:
        return read_at(self._file, 0, -1)

    def _is_shown(self, record: Record) -> bool:
        return read_at(self._file, record.position, 1) == _SHOWN

    def _entry(self, record: Record) -> Entry:
        switch = record.position
        try:
            element = ElementTree.fromstring(read_at(self._file, switch + 1, record.length))
        except ElementTree.ParseError as error:
            raise ValueError(
                f"{self._path} is damaged after byte {switch} ({error}); delete that entry."
            ) from None
        return Entry(element, record.number, switch)

    def _add_in_place(self, layout: _Layout, replaced: Sequence[Entry]) -> None:
        """Write an entry into the room of its list. The switch is written after the entry."""
        switch = layout.start
        with self._index.changing():
            write_at(self._file, switch + 1, bytes(layout.text[1:]))
            self._update_index(layout)
            write_at(self._file, switch, _SHOWN)
            for entry in replaced:
                write_at(self._file, entry.switch, _HIDDEN)

    def _add_in_memory(self, name: str, element: Element, replaced: Sequence[Entry]) -> int:
        """Parse the file, add an entry, and lay out the result. Return the entry's number."""
        text = bytearray(self._text())
        for entry in replaced:
            text[entry.switch : entry.switch + 1] = _HIDDEN
        root = self._schema.parse(bytes(text))

        parent = next(node for node in root.iter() if self._schema.list_name(node) == name)
        parent.append(element)
        self._lay_out(root)
        return len(parent.findall(element.tag))

    def _lay_out(self, root: Element) -> None:
        """Put a whole document into memory, with new room and a new index."""
        layout = _Layout(0, bytearray(b'<?xml version="1.0" encoding="utf-8"?>\n'))
        self._add_parent(layout, root)

        self._file.close()
        self._file = io.BytesIO(layout.text + b"\n")
        self._index = Index.append_to(self._file, max(2 * layout.num_records, _LEAST_RECORDS))
        with self._index.changing():
            self._update_index(layout)

    def _update_index(self, layout: _Layout) -> None:
        for key, record in layout.added_records:
            self._index.add(key, record)
        for key, record in layout.replaced_records.items():
            self._index.set(key, record)

    def _add_element(self, layout: _Layout, element: Element) -> None:
        """Lay out any element but the root."""
        if self._schema.list_name(element) is not None:
            self._add_parent(layout, element)
            return
        element = copy.copy(element)
        element.tail = None
        ElementTree.indent(element)
        # This text is ASCII, so an interrupted write cannot cut a character in two.
        layout.text += ElementTree.tostring(element)

    def _add_parent(self, layout: _Layout, element: Element) -> None:
        """Lay out the root or a list."""
        childless = Element(element.tag, element.attrib)
        tags = ElementTree.tostring(childless, short_empty_elements=False)
        start_tag, _, end_tag = tags.rpartition(b"</")
        layout.text += start_tag

        # If two lists have the same name, only the first list gets room for new entries.
        name = self._schema.list_name(element)
        if name is None or _room_key(name) in layout.replaced_records:
            for child in element:
                layout.text += b"\n"
                self._add_element(layout, child)
        else:
            self._add_entries(layout, name, element)
        layout.text += b"\n</" + end_tag

    def _add_entries(self, layout: _Layout, name: str, parent: Element) -> None:
        """Lay out the entries of a list, followed by blank room of about the same size."""
        layout.text += _BEFORE_SWITCH
        counts = Counter[str]()
        num_bytes = 0
        for child in parent:
            start = layout.end
            counts[child.tag] += 1
            self._add_entry(layout, name, child, counts[child.tag])
            if self._schema.list_name(child) is None:  # An inner list has room of its own.
                num_bytes += layout.end - start

        room = min(max(num_bytes, _LEAST_ROOM), _MOST_ROOM)
        layout.replaced_records[_room_key(name)] = Record(layout.end, room, 0)
        layout.text += _HIDDEN * room + b"?>"

    def _add_entry(self, layout: _Layout, name: str, element: Element, number: int) -> None:
        """Lay out an entry, from its switch up to the switch of the next entry."""
        switch = layout.end
        layout.text += _SHOWN
        self._add_element(layout, element)
        record = Record(switch, layout.end - switch - len(_SHOWN), number)
        layout.text += _BEFORE_SWITCH

        for key in self._schema.keys(element, number):
            layout.added_records.append((_entry_key(name, key), record))
        layout.replaced_records[_last_key(name, element.tag)] = record


def _entry_key(name: str, key: str) -> str:
    """The index's key for the entries in the list `name` that have the schema's `key`."""
    return repr(("entry", name, key))


def _last_key(name: str, tag: str) -> str:
    """The index's key for the last entry with the XML tag `tag` in the list `name`."""
    return repr(("last", name, tag))


def _room_key(name: str) -> str:
    """The index's key for the room of a list."""
    return repr(("room", name))


def _check_xml(text: bytearray, path: Path) -> None:
    """Refuse an entry that does not parse, because it holds a character that XML forbids."""
    try:
        ElementTree.fromstring(bytes(text))
    except ElementTree.ParseError:
        raise ValueError(f"{path}: XML cannot hold a character of this name.") from None
