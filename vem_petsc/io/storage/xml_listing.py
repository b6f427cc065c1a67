"""An XML file that gains and loses entries in place, and is well-formed at every moment.

A *list* is an element whose children, its *entries*, may change. Each list ends in blank room
inside a processing instruction, which readers of XML skip:

    <Collection>
    <?entry ?><DataSet timestep="0.0" .../>
    <?entry ?                                           ?>
    </Collection>

A new entry is written into the room, with the start of the next instruction behind it. One byte,
the `>` that is its *switch*, then ends the instruction before it and so shows it. Clearing that
byte hides it again. So neither a kill nor a reader without a lock can meet half an entry. When the
room is used up, the file is replaced by one with twice the size.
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
_LEAST_ROOM = 2**10
_MOST_ROOM = 2**23  # libxml2, which ParaView uses, refuses instructions of over 10 MB.
_LEAST_RECORDS = 15


class Schema(Protocol):
    """What a format's lists are, and by which keys their entries are found."""

    def parse(self, text: bytes) -> Element:
        """The root of a file of this format, whichever program wrote it."""

    def list_name(self, element: Element) -> str | None:
        """The name of a list, or None for any other element."""

    def keys(self, entry: Element, number: int) -> list[str]:
        """The keys of an entry that is the `number`th of its tag in its list, counted from 1."""


@dataclass(frozen=True)
class Entry:
    """An entry as the file has it. It is valid until the next change.

    Attributes:
        element: Its XML.
        number: Its place among the entries of its tag that the list has had, counted from 1.
        switch: The place of its switch in the file.
    """

    element: Element
    number: int
    switch: int


@dataclass
class _Layout:
    """Bytes for a place in the file, with the index's records of what they hold."""

    start: int
    text: bytearray = field(default_factory=bytearray)
    entries: list[tuple[str, Record]] = field(default_factory=list)
    states: dict[str, Record] = field(default_factory=dict)

    @property
    def end(self) -> int:
        return self.start + len(self.text)


class Listing:
    """The lists of a file, for one writer that holds the lock.

    A change is made in place if it fits. Otherwise it is made in memory, and `draft` saves it.

    Args:
        path: The file.
        schema: Its format.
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
            if index := Index.of(self._file):
                self._index = index
                stack.pop_all()
            else:
                self._lay_out(schema.parse(self._text()))

    def __enter__(self) -> "Listing":
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def has_list(self, name: str) -> bool:
        """Whether the file has a list of this name."""
        return bool(self._index.get(repr(("room", name))))

    def find(self, name: str, key: str) -> list[Entry]:
        """The entries of a list that have a key, in the file's order."""
        records = sorted(self._index.get(repr(("entry", name, key))))
        shown = (each for each in records if read_at(self._file, each[0], 1) == _SHOWN)
        return [self._entry(record) for record in shown]

    def last(self, name: str, tag: str) -> Entry | None:
        """The last entry of a list that has a tag."""
        records = self._index.get(repr(("last", name, tag)))
        return self._entry(records[0]) if records else None

    def add(self, name: str, element: Element, replaced: Sequence[Entry] = ()) -> int:
        """Add an entry to the end of a list, in the place of some others. Return its number."""
        last = self._index.get(repr(("last", name, element.tag)))
        number = last[0][2] + 1 if last else 1
        room_key = repr(("room", name))
        ((switch, room, _),) = self._index.get(room_key)
        layout = _Layout(switch)
        self._add_entry(layout, name, element, number)
        _check_xml(layout.text[1 : -len(_BEFORE_SWITCH)], self._path)
        room -= len(layout.text)
        layout.states[room_key] = (layout.end, room, 0)
        fits = room > 0 and self._index.has_room(len(layout.entries) + len(layout.states))
        # A list has instructions of its own, which would end the one around the room too soon.
        if fits and self._schema.list_name(element) is None:
            with self._index.changing():
                write_at(self._file, switch + 1, bytes(layout.text[1:]))
                self._record(layout)
                write_at(self._file, switch, _SHOWN)
                for entry in replaced:
                    write_at(self._file, entry.switch, _HIDDEN)
            return number

        text = bytearray(self._text())
        for entry in replaced:
            text[entry.switch : entry.switch + 1] = _HIDDEN
        root = self._schema.parse(bytes(text))
        parent = next(each for each in root.iter() if self._schema.list_name(each) == name)
        parent.append(element)
        self._lay_out(root)
        return len(parent.findall(element.tag))

    def draft(self, drafts: Drafts) -> None:
        """Write a draft of the file, unless all changes were made in place."""
        if isinstance(self._file, io.BytesIO):
            with drafts.draft(self._path) as draft:
                draft.write_bytes(self._file.getvalue())

    def _text(self) -> bytes:
        return read_at(self._file, 0, -1)

    def _entry(self, record: Record) -> Entry:
        switch, length, number = record
        try:
            return Entry(
                ElementTree.fromstring(read_at(self._file, switch + 1, length)), number, switch
            )
        except ElementTree.ParseError as error:
            raise ValueError(
                f"{self._path} is damaged after byte {switch} ({error}); delete that entry."
            ) from None

    def _lay_out(self, root: Element) -> None:
        """Put a whole document into memory, with new room and a new index."""
        layout = _Layout(0, bytearray(b'<?xml version="1.0" encoding="utf-8"?>\n'))
        self._add_parent(layout, root)
        self._file.close()
        self._file = io.BytesIO(layout.text + b"\n")
        count = len(layout.entries) + len(layout.states)
        self._index = Index.append_to(self._file, max(2 * count, _LEAST_RECORDS))
        with self._index.changing():
            self._record(layout)

    def _record(self, layout: _Layout) -> None:
        for key, record in layout.entries:
            self._index.add(key, record)
        for key, record in layout.states.items():
            self._index.set(key, record)

    def _add_element(self, layout: _Layout, element: Element) -> None:
        if self._schema.list_name(element) is not None:
            self._add_parent(layout, element)
            return
        element = copy.copy(element)
        element.tail = None
        ElementTree.indent(element)
        layout.text += ElementTree.tostring(element)  # ASCII has no character that a write can cut.

    def _add_parent(self, layout: _Layout, element: Element) -> None:
        """Lay out the root or a list."""
        tags = ElementTree.tostring(
            Element(element.tag, element.attrib), short_empty_elements=False
        )
        opening, _, closing = tags.rpartition(b"</")
        layout.text += opening
        name = self._schema.list_name(element)
        # Of two lists with one name, the first takes the new entries.
        if name is None or repr(("room", name)) in layout.states:
            for child in element:
                layout.text += b"\n"
                self._add_element(layout, child)
        else:
            self._add_entries(layout, name, element)
        layout.text += b"\n</" + closing

    def _add_entries(self, layout: _Layout, name: str, parent: Element) -> None:
        layout.text += _BEFORE_SWITCH
        counts = Counter[str]()
        used = 0
        for child in parent:
            start = layout.end
            counts[child.tag] += 1
            self._add_entry(layout, name, child, counts[child.tag])
            if self._schema.list_name(child) is None:
                used += layout.end - start
        room = min(max(used, _LEAST_ROOM), _MOST_ROOM)
        layout.states[repr(("room", name))] = (layout.end, room, 0)
        layout.text += _HIDDEN * room + b"?>"

    def _add_entry(self, layout: _Layout, name: str, element: Element, number: int) -> None:
        """Lay out an entry, from its own switch up to that of the next."""
        switch = layout.end
        layout.text += _SHOWN
        self._add_element(layout, element)
        record = switch, layout.end - switch - 1, number
        layout.text += _BEFORE_SWITCH
        for key in self._schema.keys(element, number):
            layout.entries.append((repr(("entry", name, key)), record))
        layout.states[repr(("last", name, element.tag))] = record


def _check_xml(text: bytearray, path: Path) -> None:
    try:
        ElementTree.fromstring(bytes(text))
    except ElementTree.ParseError:
        raise ValueError(f"{path}: XML cannot hold a character of this name.") from None
