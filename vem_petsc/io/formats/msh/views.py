"""The arrays of a Gmsh file, which Gmsh calls *views*.

A section $NodeData or $ElementData holds one step of a view, or one partition of a step:

    1 "u"       The number of strings, and the strings. The first is the view's name.
    1 0.5       The number of reals, and the reals. The first is the time.
    3 0 1 4     The number of integers, then the step, the components, and the number of records.
    1 2.5       A record: the label of a node or of an element, and its values.

The three lists are text even in a binary file.
"""

import functools
import re
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, Steps
from vem_petsc.io.formats.msh.sections import GmshFile
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.text import as_text, integers, parse_numbers, plain
from vem_petsc.utilities.arrays import Array

_WORD = re.compile(rb'\s*(?:"(?P<quoted>.*)"|(?P<bare>\S+))[ \t]*\r?\n?')


class _Part(NamedTuple):
    """One section of a view. Its `records` are still unparsed."""

    name: str
    time: float
    step: int
    num_components: int
    num_records: int
    records: bytes


class _Lookup(NamedTuple):
    """The labels of the nodes or of the elements, ascending, and the mesh's row for each."""

    labels: Array
    rows: Array


_View = list[list[_Part]]  # The parts of each step.


def with_views(
    mesh: FileMesh, file: GmshFile, node_labels: Array, element_labels: Array, element_rows: Array
) -> FileMesh:
    """A copy of a file's mesh with a series for each view.

    Args:
        mesh: The mesh.
        file: The file.
        node_labels: The label of each point of the mesh.
        element_labels: The labels of the elements that the file lists.
        element_rows: For each of `element_labels`, the index of its element in the mesh.
    """
    node_rows = np.arange(len(node_labels))
    mesh = _with_views_in(mesh, file, "NodeData", 0, node_labels, node_rows)
    return _with_views_in(mesh, file, "ElementData", 2, element_labels, element_rows)


def _with_views_in(
    mesh: FileMesh, file: GmshFile, section_name: str, dim: int, labels: Array, rows: Array
) -> FileMesh:
    """Add the views in the sections of one name. A damaged section ends the search for more."""
    views: dict[str, _View] = {}
    try:
        for section in file.sections(section_name):
            part = _parse_part(section.body)
            _add_part(views.setdefault(part.name, []), part)
    except (MeshError, ValueError, LookupError):
        mesh = mesh.with_notes([f"left out the damaged array '${section_name}'"])
    if not views:
        return mesh

    order = np.argsort(labels)
    lookup = _Lookup(labels[order], rows[order])
    series = {}
    for name, view in views.items():
        times = np.array([parts[0].time for parts in view])
        read_step = functools.partial(_read_step, view, lookup, file.byte_order)
        series[name] = Steps(dim, times, read_step)
    return mesh.with_series(series)


def _add_part(view: _View, part: _Part) -> None:
    """Add a part to a view, as a further partition of the last step or else as a new step."""
    if view:
        previous = view[-1][0]
        if previous.step == part.step and previous.num_components == part.num_components:
            view[-1].append(part)
            return
    view.append([part])


def _parse_part(body: bytes) -> _Part:
    position = 0

    def take_word() -> bytes:
        nonlocal position
        match = _WORD.match(body, position)
        if match is None:
            raise ValueError("the header is cut off")
        position = match.end()
        return match["quoted"] or match["bare"] or b""

    def take_list() -> list[bytes]:
        length = int(take_word())
        return [take_word() for _ in range(length)]

    strings = take_list()
    reals = take_list()
    step, num_components, num_records = map(int, take_list()[:3])
    name = as_text(strings[0]) if strings else "view"
    time = float(parse_numbers(reals[0])[0]) if reals else step
    return _Part(name, time, step, num_components, num_records, body[position:])


def _read_step(view: _View, lookup: _Lookup, byte_order: str | None, step: int) -> Array:
    """The values (rows, components) of one step, with NaN in the rows that have no record."""
    parts = view[step]
    num_rows = int(lookup.rows.max(initial=-1)) + 1
    num_components = parts[0].num_components
    spend(NUMBERS, num_rows * num_components, f"the view {parts[0].name!r}")

    values = np.full((num_rows, num_components), np.nan)
    for part in parts:
        records = _text_records(part) if byte_order is None else _binary_records(part, byte_order)
        labels = records[:, 0].astype(np.int64)
        nearest = np.searchsorted(lookup.labels, labels).clip(max=len(lookup.labels) - 1)
        is_known = lookup.labels[nearest] == labels
        values[lookup.rows[nearest[is_known]]] = records[is_known, 1:]
    return values


def _text_records(part: _Part) -> Array:
    """(records, 1 + components), a label and its values."""
    numbers = parse_numbers(plain(part.records), first_line=None)
    records = numbers.reshape(part.num_records, 1 + part.num_components)
    integers(records[:, 0], "labels")  # This refuses labels that are not whole.
    return records


def _binary_records(part: _Part, byte_order: str) -> Array:
    """(records, 1 + components), a label and its values."""
    # A label takes 4 or 8 bytes. The section's length tells which; it includes a final line end.
    size_with_long_labels = part.num_records * 8 * (1 + part.num_components)
    label_type = "i8" if len(part.records) > size_with_long_labels else "i4"
    record = np.dtype(
        [("label", byte_order + label_type), ("values", byte_order + "f8", (part.num_components,))]
    )
    records = np.frombuffer(part.records, record, part.num_records)
    return np.column_stack([records["label"], records["values"]])
