"""The node sets, element sets and surfaces of an Abaqus deck.

The *kind* of a set is its keyword, "NSET" or "ELSET". Sets of different kinds may share a name.
Abaqus does not tell upper from lower case in names.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.formats.abaqus.sections import WORD, Section, data_numbers, data_rows
from vem_petsc.io.formats.sets import EntitySet
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.text import integers
from vem_petsc.utilities.arrays import Array, entries_of, ranges

# A line of a *SURFACE: a label or the name of a set, and then perhaps a side.
_SURFACE_LINE = re.compile(rb'(?m)^[ \t]*("[^"\n]*"|[^\s,]+)[ \t]*,?[ \t]*(\w*)')
_EDGE = re.compile(rb"[SE][1-4]")
_TOP_AND_BOTTOM = (b"SPOS", b"SNEG")  # These sides of a shell stand for the whole element.


class _LabelIndex:
    """Finds the rows of the nodes, or of the elements, by their labels."""

    def __init__(self, labels: Array) -> None:
        self._order = np.argsort(labels)
        self._sorted_labels = labels[self._order]

    def rows(self, labels: Array) -> Array:
        """The rows that have the given labels. Unknown labels are skipped."""
        return self.rows_in_ranges(labels, labels, 1)

    def rows_in_ranges(self, firsts: Array, lasts: Array, steps: Array | int) -> Array:
        """The rows with the labels first, first + step, ... up to last, for several ranges.

        A range may be vast, so the labels that exist are tested, and the range is never listed.
        """
        starts = np.searchsorted(self._sorted_labels, firsts)
        ends = np.searchsorted(self._sorted_labels, lasts, "right")
        counts = np.maximum(ends - starts, 0)
        spend(NUMBERS, int(counts.sum()), "the ranges of a set")

        candidates = ranges(starts, counts)
        distances = self._sorted_labels[candidates] - np.repeat(firsts, counts)
        candidate_steps = np.repeat(np.broadcast_to(steps, len(counts)), counts)
        return self._order[candidates[distances % candidate_steps == 0]]


@dataclass
class _GrowingSet:
    """A set's name as it was first spelled, and the rows that each section has added to it."""

    name: str
    additions: list[Array] = field(default_factory=list)

    def members(self) -> Array:
        """The distinct rows, ascending."""
        merged = np.unique(np.concatenate(self.additions))
        self.additions = [merged]
        return merged


class DeckSets:
    """The sets of a deck, whose members are rows of a mesh's points or of its elements.

    Attributes:
        notes: A phrase for each surface that was left out.
    """

    def __init__(self, mesh: FileMesh, node_labels: Array, element_labels: Array) -> None:
        self.notes: list[str] = []
        self._mesh = mesh
        self._indices = {"NSET": _LabelIndex(node_labels), "ELSET": _LabelIndex(element_labels)}
        # For each kind, the sets by their names in upper case.
        self._sets: dict[str, dict[str, _GrowingSet]] = {"NSET": {}, "ELSET": {}}

    def add_block(self, kind: str, section: Section, labels: Array) -> None:
        """Add the labels of a *NODE or an *ELEMENT to the set that its options name, if any."""
        self._extend(kind, section, self._indices[kind].rows(labels))

    def add_set(self, section: Section) -> None:
        """Add the members that an *NSET or an *ELSET states."""
        kind, options, body = section
        if kind == "NSET" and "ELSET" in options:  # The nodes of a set of elements.
            elements = self._listed_members("ELSET", b'"%b"' % options["ELSET"].encode())
            members = self._mesh.nodes[entries_of(self._mesh.offsets, elements)]
        elif "GENERATE" in options:
            firsts, lasts, steps = integers(data_rows(body, 3), "labels").T
            members = self._indices[kind].rows_in_ranges(firsts, lasts, np.maximum(steps, 1))
        else:
            members = self._listed_members(kind, body)
        self._extend(kind, section, members)

    def named_sets(self) -> list[EntitySet]:
        """The sets of elements, and then the sets of nodes."""
        sets = []
        for elements in self._sets["ELSET"].values():
            sets.append(EntitySet(elements.name, elements=elements.members()))
        for nodes in self._sets["NSET"].values():
            sets.append(EntitySet(nodes.name, new_elements=nodes.members()[:, None]))
        return sets

    def surface(self, section: Section) -> EntitySet:
        """The nodes, or the elements and edges, of a *SURFACE."""
        name = section.options.get("NAME", "")
        surface_type = section.options.get("TYPE", "ELEMENT").upper()
        lines = _SURFACE_LINE.findall(section.body.upper())
        if surface_type == "NODE":
            nodes = self._listed_members("NSET", b",".join(word for word, _ in lines))
            return EntitySet(name, new_elements=nodes[:, None])

        words_by_side = defaultdict(list)
        for word, side in lines:
            words_by_side[side].append(word)
        are_known = all(side in _TOP_AND_BOTTOM or _EDGE.fullmatch(side) for side in words_by_side)
        if surface_type != "ELEMENT" or "COMBINE" in section.options or not are_known:
            self.notes.append(f"left out the *SURFACE {name!r}, whose kind is not supported")
            return EntitySet(name)

        whole_elements = [np.zeros(0, np.int64)]
        edges = [np.zeros((0, 2), np.int64)]
        for side, words in words_by_side.items():
            elements = self._listed_members("ELSET", b",".join(words))
            if side in _TOP_AND_BOTTOM:
                whole_elements.append(elements)
            else:
                local_side = int(side[1:]) - 1
                edges.append(self._mesh.sides(elements, np.full(len(elements), local_side)))
        return EntitySet(name, np.unique(np.concatenate(whole_elements)), np.concatenate(edges))

    def _extend(self, kind: str, section: Section, members: Array) -> None:
        """Add members to the set named by the section's option `kind`, if that option is given."""
        name = section.options.get(kind, "")
        if name:
            spend(NUMBERS, len(members), f"the set {name!r}")
            growing = self._sets[kind].setdefault(name.upper(), _GrowingSet(name))
            growing.additions.append(members)

    def _listed_members(self, kind: str, text: bytes) -> Array:
        """The rows of the members in `text`, which lists labels and names of earlier sets."""
        words = WORD.findall(text)
        labels = data_numbers(b" ".join(word for word in words if word.isdigit()))
        parts = [self._indices[kind].rows(labels.astype(np.int64))]

        names = (word.decode().strip('"').upper() for word in words if not word.isdigit())
        for name in dict.fromkeys(names):
            if name not in self._sets[kind]:
                raise MeshError(f"the *{kind} {name!r} is used before it is defined.")
            members = self._sets[kind][name].members()
            spend(NUMBERS, len(members), f"the set {name!r}")
            parts.append(members)
        return np.concatenate(parts)
