"""Abaqus decks: lines of keywords, each followed by lines of data."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.msh.blocks import positions
from vem_petsc.io.parsing.includes import included
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.text import Table, integers, numbers, read_text
from vem_petsc.io.raw_mesh import ElementBlock, Group, RawMesh, volume_mesh
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of, ranges

_FACE = re.compile(r"(?:CPS|CPEG?|(?:D?C|CG)AX|[AD]C2D|(?:SFM|M|R)3D|STRI|D?S)([34689])")
_LINE = re.compile(r"(?:[TR][23]D|RB[23]D|DC1D)([23])|B[23]([123])")
# These keywords make or move nodes and elements.
_UNSUPPORTED = {
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "IMPERFECTION", "SYMMETRIC MODEL GENERATION", "PARAMETER SHAPE VARIATION"),
}
_SETS = ["NSET", "ELSET"]
_WITH_DATA = "NODE", "ELEMENT", *_SETS, "SURFACE"
_WORD = re.compile(rb'"[^"]*"|[^\s,]+')
_SECTION_COST = 500  # A keyword takes as much time as so many numbers.
_NOTHING = np.zeros(0, np.int64)


class _Section(NamedTuple):
    """A keyword and the names of its options in capitals, and its lines of data."""

    keyword: str
    options: dict[str, str]
    body: bytes


def read(path: Path, folder: Path) -> RawMesh:
    """The elements of a deck with one part, whose sets and surfaces become groups."""
    sections, notes = _of_the_mesh(list(_sections((path,), folder)))
    deck = _Deck(sections)
    for section in sections:
        deck.add_set(section)
    return deck.with_groups().with_notes([*notes, *deck.notes])


def _sections(chain: tuple[Path, ...], folder: Path) -> Iterator[_Section]:
    sections = re.split(rb"(?m)^[ \t]*\*", _text(chain, folder))[1:]
    spend(NUMBERS, _SECTION_COST * len(sections), f"its {len(sections):,} keywords")
    for section in sections:
        # A keyword's line goes on after a last comma, if the next line has an option.
        head = re.match(rb"(?:.*,[ \t]*\n(?=[ \t]*[A-Za-z].*=))*.*", section)
        assert head is not None
        keyword, *words = head[0].decode().split(",")
        keyword = " ".join(keyword.upper().split())
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        body = section[head.end() :]
        if "INPUT" in options and keyword in _WITH_DATA:
            body = _text(included(chain, folder, options["INPUT"]), folder)
        yield _Section(keyword, options, body)


def _text(chain: tuple[Path, ...], folder: Path) -> bytes:
    """The last file of a chain, without its comments and with the files that it includes."""

    def contents(match: re.Match[bytes]) -> bytes:
        return _text(included(chain, folder, match[1].decode().strip(' \t"')), folder)

    text = re.sub(rb"(?m)^[ \t]*\*\*.*\n?", b"", read_text(chain[-1]))
    return re.sub(rb"(?im)^[ \t]*\*include\s*,\s*input\s*=(.*)", contents, text)


def _of_the_mesh(sections: list[_Section]) -> tuple[list[_Section], list[str]]:
    """The sections about the one part that is used, and phrases for what is left out.

    Each part numbers its own nodes. So does the assembly, whose nodes are reference points.
    """
    instances = [section for section in sections if section.keyword == "INSTANCE"]
    parts = [section for section in sections if section.keyword == "PART"]
    moves = [section for section in sections if section.keyword in ("INSTANCE", "SYSTEM")]
    if len(instances or parts) > 1 or any(_numbers(section.body).any() for section in moves):
        raise MeshError(
            "several or moved parts (*INSTANCE, *SYSTEM) are not supported; write it without parts."
        )
    used = instances[0].options.get("PART", "").upper() if instances else None
    prefix = re.escape(instances[0].options.get("NAME", "").encode()) if instances else b""
    of_instance = re.compile(rb'(?i)(?<![^\s,"])%b"?\."?' % prefix)

    kept = []
    notes = []
    owner = "part"
    of_part: set[tuple[str, str]] = set()  # The kind and the name of each of its sets.
    for keyword, options, body in sections:
        if keyword == "PART":
            owner = "part" if used in (None, options.get("NAME", "").upper()) else "unused part"
        elif keyword in ("INSTANCE", "END PART", "END ASSEMBLY"):
            owner = "part"
        elif keyword in ("ASSEMBLY", "END INSTANCE"):
            owner = "assembly"
        elif owner == "unused part":
            continue
        elif keyword in _UNSUPPORTED:
            raise MeshError(f"*{keyword} is not supported; list the nodes and the elements.")
        elif owner == "assembly" and keyword == "ELEMENT":
            raise MeshError("an *ELEMENT of the *ASSEMBLY is not supported; put it in the part.")
        elif owner == "assembly" and keyword == "NODE":
            notes.append("left out the reference points of the *ASSEMBLY")
            kept.append(_Section("NSET", {"NSET": options.get("NSET", "")}, b""))
        elif keyword in _WITH_DATA:
            if owner == "assembly":
                options, body = _in_assembly(_Section(keyword, options, body), of_part)
            else:
                of_part |= {(kind, options[kind].upper()) for kind in _SETS if kind in options}
            kept.append(_Section(keyword, options, of_instance.sub(b"", body) if prefix else body))
    return kept, notes


def _in_assembly(section: _Section, of_part: set[tuple[str, str]]) -> tuple[dict[str, str], bytes]:
    """The options and the data of a set or a surface of the assembly, in the part's terms.

    A set that has the kind and the name of one of the part's is another set, "name (assembly)".
    """
    keyword, options, body = section
    is_of_nodes = keyword == "NSET" or options.get("TYPE", "").upper() == "NODE"
    kind = "NSET" if is_of_nodes else "ELSET"

    def distinct(name: str, kind: str) -> str:
        return f"{name} (assembly)" if (kind, name.upper()) in of_part else name

    def translated(match: re.Match[bytes]) -> bytes:
        if match[0].isdigit():  # The assembly's own nodes are reference points.
            return b"" if is_of_nodes else match[0]
        name = match[0].decode().strip('"')
        return match[0] if distinct(name, kind) == name else f'"{distinct(name, kind)}"'.encode()

    renamed = [keyword] if "INSTANCE" in options else _SETS
    options = {k: distinct(name, k) if k in renamed else name for k, name in options.items()}
    return options, body if "INSTANCE" in options else _WORD.sub(translated, body)


class _Deck:
    """The elements of a part, and its sets as positions among its points and elements."""

    def __init__(self, sections: list[_Section]) -> None:
        nodes = [_nodes(section) for section in sections if section.keyword == "NODE"]
        blocks = [_block(section) for section in sections if section.keyword == "ELEMENT"]
        labels = np.concatenate([_NOTHING, *(own for own, _ in nodes)])
        points = np.concatenate([np.zeros((0, 3)), *(places for _, places in nodes)])
        # Of nodes with one label, the last counts.
        is_last = np.zeros(len(labels), bool)
        is_last[len(labels) - 1 - np.unique(labels[::-1], return_index=True)[1]] = True
        labels = labels[is_last]
        points = points[is_last]
        owners = np.concatenate([_NOTHING, *(own for own, _ in blocks)])
        elements = RawMesh.of_cells(points, [cells for _, cells in blocks])
        rows = positions(labels, points, elements.nodes, elements.offsets, owners)
        self.elements = dataclasses.replace(elements, nodes=rows)
        self.elements.put_ends_first()

        self.notes: list[str] = []
        self._order = {"NSET": np.argsort(labels), "ELSET": np.argsort(owners)}
        self._labels = {"NSET": np.sort(labels), "ELSET": np.sort(owners)}
        self._defined = {"NODE": iter(nodes), "ELEMENT": iter(blocks)}
        self._sets: dict[tuple[str, str], list[Array]] = defaultdict(list)
        self._names: dict[tuple[str, str], str] = {}
        self._surfaces: list[_Section] = []

    def add_set(self, section: _Section) -> None:
        """Add the members that a section gives to a set. Sections must come in their order."""
        keyword, options, body = section
        kind = "NSET" if keyword in ("NODE", "NSET") else "ELSET"
        if keyword == "SURFACE":
            self._surfaces.append(section)
            return
        if keyword in self._defined:
            labels = next(self._defined[keyword])[0]
            members = self._between(kind, labels, labels)
        elif keyword == "NSET" and "ELSET" in options:
            owners = self._listed("ELSET", b'"%b"' % options["ELSET"].encode())
            members = self.elements.nodes[entries_of(self.elements.offsets, owners)]
        elif "GENERATE" in options:
            first, last, step = integers(_rows(body, 3), "labels").T
            members = self._between(kind, first, last, np.maximum(step, 1))
        else:
            members = self._listed(kind, body)
        if name := options.get(kind, ""):  # Abaqus does not tell upper from lower case.
            spend(NUMBERS, len(members), f"the set {name!r}")
            self._names.setdefault((kind, name.upper()), name)
            self._sets[kind, name.upper()].append(members)

    def with_groups(self) -> RawMesh:
        """The elements, with the sets of elements, then those of nodes, then the surfaces."""
        groups = []  # Each has a name, elements, and the points or lines that it adds.
        for key, name in sorted(self._names.items(), key=lambda item: item[0][0]):
            members = np.unique(np.concatenate(self._sets[key]))
            own, points = (members, _NOTHING) if key[0] == "ELSET" else (_NOTHING, members)
            groups.append((name, own, points[:, None]))
        groups += [self._surface(section) for section in self._surfaces]
        elements, added = self.elements.with_sets([rows for _, _, rows in groups])
        pairs = zip(groups, added, strict=True)
        return elements.with_groups([Group(g[0], np.concatenate([g[1], new])) for g, new in pairs])

    def _surface(self, section: _Section) -> tuple[str, Array, Array]:
        """The name of a *SURFACE, its whole elements, and the ends of its sides."""
        name = section.options.get("NAME", "")
        kind = section.options.get("TYPE", "ELEMENT").upper()
        lines = re.findall(
            rb'(?m)^[ \t]*("[^"\n]*"|[^\s,]+)[ \t]*,?[ \t]*(\w*)', section.body.upper()
        )
        if kind == "NODE":
            points = self._listed("NSET", b",".join(item for item, _ in lines))
            return name, _NOTHING, points[:, None]
        items = defaultdict(list)
        for item, side in lines:
            items[side].append(item)
        is_known = all(re.fullmatch(rb"[SE][1-4]|SPOS|SNEG", side) for side in items)
        if kind != "ELEMENT" or "COMBINE" in section.options or not is_known:
            self.notes.append(f"left out the *SURFACE {name!r}, whose kind is not supported")
            return name, _NOTHING, _NOTHING[:, None]
        whole = [_NOTHING]
        ends = [_NOTHING.reshape(0, 2)]
        for side, own in items.items():
            owners = self._listed("ELSET", b",".join(own))
            if side in (b"SPOS", b"SNEG"):
                whole.append(owners)
            else:
                ends.append(self.elements.sides(owners, np.full(len(owners), int(side[1:]) - 1)))
        return name, np.unique(np.concatenate(whole)), np.concatenate(ends)

    def _listed(self, kind: str, body: bytes) -> Array:
        """The members in a list of labels and of the names of sets."""
        words = _WORD.findall(body)
        labels = _numbers(b" ".join(word for word in words if word.isdigit())).astype(np.int64)
        parts = [self._between(kind, labels, labels)]
        for name in {word.decode().strip('"').upper() for word in words if not word.isdigit()}:
            if (kind, name) not in self._names:
                raise MeshError(f"the *{kind} {name!r} is used before it is defined.")
            own = self._sets[kind, name]
            own[:] = [np.unique(np.concatenate(own))]
            spend(NUMBERS, len(own[0]), f"the set {name!r}")
            parts += own
        return np.concatenate(parts)

    def _between(self, kind: str, first: Array, last: Array, step: Array | int = 1) -> Array:
        """The points or the elements whose labels are in some ranges, which may be vast."""
        labels = self._labels[kind]
        starts = np.searchsorted(labels, first)
        counts = np.maximum(np.searchsorted(labels, last, "right") - starts, 0)
        spend(NUMBERS, int(counts.sum()), "the ranges of a set")
        found = ranges(starts, counts)
        steps = np.repeat(np.broadcast_to(step, len(counts)), counts)
        return self._order[kind][found[(labels[found] - np.repeat(first, counts)) % steps == 0]]


def _nodes(section: _Section) -> tuple[Array, Array]:
    """The labels and the points of a *NODE."""
    rows = _rows(section.body, 4)
    labels = integers(rows[:, 0], "labels")
    (a, b, c) = rows[:, 1:].T
    match section.options.get("SYSTEM", "R").upper():
        case "R":
            return labels, rows[:, 1:]
        case "C":
            return labels, np.column_stack([a * cosdg(b), a * sindg(b), c])
        case "S":  # The second angle is measured from the xy plane.
            across = a * cosdg(c)
            return labels, np.column_stack([across * cosdg(b), across * sindg(b), a * sindg(c)])
        case other:
            raise MeshError(f"*NODE, SYSTEM={other} is not supported; use R, C or S.")


def _block(section: _Section) -> tuple[Array, ElementBlock]:
    """The labels of an *ELEMENT, and its cells with the labels of their nodes."""
    name = section.options.get("TYPE", "").upper()
    if "FILE" in section.options:
        raise MeshError("*ELEMENT, FILE= is not supported; list the elements.")
    if match := _FACE.match(name):
        dim = 2
        size = int(match[1])
    elif match := _LINE.match(name):
        dim = 1
        size = int(match[1] or 2 + (match[2] == "2"))
    elif re.match("[AD]?C3D|SC", name):
        raise volume_mesh(f"it has elements of the type {name}")
    else:
        raise MeshError(f"elements of the type {name!r} are not supported; remove them.")
    table = _table(section.body)
    if dim == 1 and (table.sizes > size).all():  # A beam may end with a node that orients it.
        values = table.columns(0, 1 + size)
    else:
        values = table.values
        ends = offsets_of(np.full(len(values) // (1 + size), 1 + size))
        if ends[-1] != len(values) or not np.isin(ends, table.offsets).all():
            raise MeshError(
                f"each element of the type {name} must have {size} nodes; the file is cut off, or "
                "its elements are of an order that Abaqus does not have."
            )
    rows = integers(values, "labels").reshape(-1, 1 + size)
    corners = 2 if dim == 1 else 3 if size in (3, 6) else 4
    return rows[:, 0], ElementBlock(dim, corners, rows[:, 1:])


def _rows(body: bytes, width: int) -> Array:
    """The first numbers of each line of data. Those that are left out are 0."""
    table = _table(re.sub(rb",(?=[ \t]*,)", b",0", body))
    counts = np.minimum(table.sizes, width)
    rows = np.zeros((len(table), width))
    rows[np.arange(width) < counts[:, None]] = table.columns(0, counts)
    return rows


def _table(body: bytes) -> Table:
    try:
        return Table.parse(body.replace(b",", b" "), first_line=0)
    except MeshError as error:
        raise MeshError(f"in the data after a keyword, {error}") from None


def _numbers(body: bytes) -> Array:
    return numbers(body.replace(b",", b" "), None)
