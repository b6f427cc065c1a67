"""Gmsh's format 2.2, in which each node and each element is a record of its own.

    $Nodes
    4                   The number of nodes.
    1 0.0 1.0 0.5       A label, and coordinates.
    $EndNodes
    $Elements
    2                   The number of elements.
    1 2 2 7 1 1 2 3     A label, a type, the number of tags, the tags, and the labels of the nodes.
    $EndElements

An element's first tag is its physical group, or 0 for none. In a binary file the two counts are
still text. Its elements come in *runs*, each after a header with their type, their count, and their
number of tags.
"""

import re
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, named_groups
from vem_petsc.io.formats.msh.blocks import (
    GroupName,
    PeriodicLink,
    element_type,
    periodic_pairs,
    type_table,
)
from vem_petsc.io.formats.msh.sections import GmshFile, Section
from vem_petsc.io.formats.msh.views import with_views
from vem_petsc.io.parsing.labels import resolve_labels
from vem_petsc.io.parsing.stream import Stream
from vem_petsc.io.parsing.table import Table
from vem_petsc.io.parsing.text import cut_off, integers, parse_numbers, plain
from vem_petsc.utilities.arrays import Array, entries_of, group_rows, offsets_of, unique_rows

# Binary records vary in length. To avoid a loop, we read up to this many as if all had the length
# of the first, and discard the batch from the first record that differs.
_BATCH_SIZE = 4096
_NODE_WORDS = 7  # The 4-byte words of a binary node: its label, and three doubles.
_RUN_HEADER_SIZE = 3


class _Records(NamedTuple):
    """The elements as the file lists them.

    Attributes:
        labels: (records,).
        codes: (records,), Gmsh's code for the type.
        shapes: (records, 3), as in `FileMesh`.
        offsets: (records + 1,), where each record starts in `nodes`.
        nodes: The rows of the points of all records, end to end.
        groups: (records,), the tag of the physical group, or 0.
    """

    labels: Array
    codes: Array
    shapes: Array
    offsets: Array
    nodes: Array
    groups: Array


def read(file: GmshFile, names: list[GroupName]) -> FileMesh:
    """The mesh in a file, given the names of its physical groups."""
    node_labels, points = _nodes(file)
    records = _element_records(file, node_labels, points)

    originals = _original_records(records)
    is_kept = originals == np.arange(len(originals))
    element_of_record = (np.cumsum(is_kept) - 1)[originals]
    tags = np.column_stack([element_of_record, records.groups])[records.groups != 0]

    sizes = np.diff(records.offsets)
    mesh = FileMesh(
        points,
        offsets_of(sizes[is_kept]),
        records.nodes[np.repeat(is_kept, sizes)],
        records.shapes[is_kept],
        tags=tags,
        groups=named_groups(names),
        periodic=periodic_pairs(node_labels, _periodic_links(file)),
    )
    return with_views(mesh, file, node_labels, records.labels, element_of_record)


def _nodes(file: GmshFile) -> tuple[Array, Array]:
    """The labels (n,) and the points (n, 3) of the nodes."""
    is_parametric = b"$ParametricNodes" in file.data
    name = "ParametricNodes" if is_parametric else "Nodes"
    section = next(file.sections(name, is_required=True))
    if file.byte_order:
        return _binary_nodes(section.body, file.byte_order, is_parametric)
    rows = _text_rows(section, "nodes").columns(0, 4).reshape(-1, 4)
    return integers(rows[:, 0], "node numbers"), rows[:, 1:]


def _element_records(file: GmshFile, node_labels: Array, points: Array) -> _Records:
    section = next(file.sections("Elements", is_required=True))
    if file.byte_order:
        rows = _binary_element_rows(section.body, file.byte_order)
    else:
        rows = _text_rows(section, "elements")

    labels, codes, num_tags = integers(rows.columns(0, 3), "elements").reshape(-1, 3).T
    distinct_codes, inverse = np.unique(codes, return_inverse=True)
    types = type_table(distinct_codes.tolist())[inverse]
    shapes = types[:, :3]
    num_nodes = types[:, 3]

    first_node = 3 + num_tags
    nodes = integers(rows.columns(first_node, num_nodes), "node numbers")
    is_too_long = rows.sizes != first_node + num_nodes
    if is_too_long.any():
        row = is_too_long.argmax()
        raise MeshError(f"element {labels[row]} has too many nodes for its type, {codes[row]}.")
    offsets = offsets_of(num_nodes)
    nodes = resolve_labels(node_labels, points, nodes, offsets, labels)

    first_tags = integers(rows.columns(3, 1), "tags")
    groups = np.where(num_tags > 0, np.abs(first_tags), 0)
    return _Records(labels, codes, shapes, offsets, nodes, groups)


def _original_records(records: _Records) -> Array:
    """For each record, the earlier record that it repeats, or else its own position.

    Gmsh writes an element once for each physical group that it is in. So a record counts as a
    repeat if the first record with the same type and nodes is in a different group.
    """
    groups = records.groups
    originals = np.arange(len(groups))
    for rows in group_rows(records.codes[:, None]):
        if groups[rows].min() == groups[rows].max():
            continue
        nodes = records.nodes[entries_of(records.offsets, rows)].reshape(len(rows), -1)
        distinct, inverse = unique_rows(np.sort(nodes, axis=1))
        first_equals = rows[distinct[inverse]]
        originals[rows] = np.where(groups[rows] != groups[first_equals], first_equals, rows)
    return originals


def _periodic_links(file: GmshFile) -> list[PeriodicLink]:
    """The links in $Periodic, which is text even in a binary file.

    Each link has a dimension, two entities, an optional line with an affine map, a count, and the
    pairs of nodes.
    """
    links = []
    what = "$Periodic"
    for body, first_line in file.sections("Periodic"):
        without_maps = re.sub(rb"Affine.*", b"", plain(body))
        stream = Stream(parse_numbers(without_maps, first_line))
        for _ in range(stream.take_int("i4", what)):
            dim, _, _, num_pairs = stream.take(4, "i4", what).tolist()
            pairs = stream.take(2 * num_pairs, "i4", what).reshape(-1, 2)
            links.append(PeriodicLink(dim, pairs))
    return links


def _text_rows(section: Section, what: str) -> Table:
    """The lines of a text section after its count."""
    table = Table.parse(plain(section.body), section.first_line)
    header, rest = table.split(1, f"count of {what}")
    count = int(integers(header.columns(0, 1), "counts")[0])
    rows, rest = rest.split(count, what)
    rest.check_empty(f"{count} {what}")
    return rows


def _binary_words(body: bytes, byte_order: str) -> tuple[int, Array]:
    """The count on the first line of a binary section, and the rest as 4-byte integers."""
    start = body.index(b"\n") + 1
    count = int(body[:start])
    return count, np.frombuffer(body, byte_order + "i4", (len(body) - start) // 4, start)


def _leading_equal_rows(rows: Array, columns: slice) -> Array:
    """The leading rows that agree with row 0 in `columns`."""
    is_equal = (rows[:, columns] == rows[0, columns]).all(axis=1)
    return rows[np.logical_and.accumulate(is_equal)]


def _binary_nodes(body: bytes, byte_order: str, is_parametric: bool) -> tuple[Array, Array]:
    """The labels and the points in a binary section.

    A parametric node continues with the dimension and the tag of its entity. It then has one double
    as its parameter on a curve, two on a surface, and none at a point or in a volume.
    """
    count, words = _binary_words(body, byte_order)
    dim_column = slice(_NODE_WORDS, _NODE_WORDS + 1)  # It is empty unless nodes are parametric.
    batches = [np.zeros((0, _NODE_WORDS), words.dtype)]
    position = 0
    num_read = 0
    while num_read < count:
        width = _NODE_WORDS
        if is_parametric:
            if position + _NODE_WORDS >= len(words):
                raise cut_off("nodes", count, num_read)
            entity_dim = int(words[position + _NODE_WORDS])
            num_parameters = entity_dim % 3
            width += 2 + 2 * num_parameters

        batch_size = min((len(words) - position) // width, count - num_read, _BATCH_SIZE)
        if batch_size == 0:
            raise cut_off("nodes", count, num_read)
        batch = words[position : position + batch_size * width].reshape(batch_size, width)
        batch = _leading_equal_rows(batch, dim_column)

        batches.append(batch[:, :_NODE_WORDS])
        position += batch.size
        num_read += len(batch)

    rows = np.concatenate(batches, dtype=words.dtype)
    labels = rows[:, 0].astype(np.int64)
    points = rows[:, 1:].copy().view(byte_order + "f8").astype(float)
    return labels, points


def _binary_element_rows(body: bytes, byte_order: str) -> Table:
    """The elements in a binary section, as the rows that a text file would have."""
    count, words = _binary_words(body, byte_order)
    words = words.astype(np.int64)
    values = [np.zeros(0, np.int64)]
    sizes = [np.zeros(0, np.int64)]
    position = 0
    num_read = 0
    while num_read < count:
        if position == len(words):
            raise cut_off("elements", count, num_read)
        code, run_length, num_tags = words[position : position + _RUN_HEADER_SIZE].tolist()
        width = 1 + num_tags + element_type(code).num_nodes
        run_size = _RUN_HEADER_SIZE + run_length * width
        if run_length < 1 or num_tags < 0 or position + run_size > len(words):
            raise cut_off("elements", count, num_read)

        # Gmsh writes each element as a run of its own, so take many similar runs at once.
        num_runs = min((len(words) - position) // run_size, _BATCH_SIZE)
        runs = words[position : position + num_runs * run_size].reshape(num_runs, run_size)
        runs = _leading_equal_rows(runs, slice(_RUN_HEADER_SIZE))

        # As in text, put the type and the number of tags after each element's label.
        rows = runs[:, _RUN_HEADER_SIZE:].reshape(-1, width)
        values.append(np.insert(rows, [1, 1], [code, num_tags], axis=1).ravel())
        sizes.append(np.full(len(rows), width + 2))
        position += runs.size
        num_read += len(rows)

    if position < len(words):
        raise MeshError("$Elements holds more than its header claims; correct the count.")
    offsets = offsets_of(np.concatenate(sizes))
    return Table(np.concatenate(values), offsets, lines=np.zeros(num_read, int))
