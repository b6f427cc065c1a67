"""Gmsh's format 2.2, in which each node and each element is a record of its own."""

import re

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.msh.blocks import (
    Link,
    periodic_pairs,
    positions,
    shape_of,
)
from vem_petsc.io.formats.msh.sections import File
from vem_petsc.io.formats.msh.views import with_views
from vem_petsc.io.parsing.text import Stream, Table, cut_off, integers, numbers, plain
from vem_petsc.io.raw_mesh import RawMesh, named_groups
from vem_petsc.utilities.arrays import Array, entries_of, group_rows, offsets_of, unique_rows

_RUN = 4096  # Binary records that are tried at a time.


def read(file: File, names: list[tuple[int, int, str]]) -> RawMesh:
    """The elements, given the dimension, tag and name of each group."""
    name = "ParametricNodes" if b"$ParametricNodes" in file.data else "Nodes"
    body, line = next(file.sections(name, is_needed=True))
    if file.order:
        labels, points = _binary_nodes(body, file.order, name == "ParametricNodes")
    else:
        values = _counted_table(body, line, "nodes").columns(0, 4).reshape(-1, 4)
        labels = integers(values[:, 0], "node numbers")
        points = values[:, 1:]

    # A row has a label, a type, a number of tags, the tags and the nodes.
    body, line = next(file.sections("Elements", is_needed=True))
    table = _binary_rows(body, file.order) if file.order else _counted_table(body, line, "elements")
    owners, kinds, num_tags = integers(table.columns(0, 3), "elements").reshape(-1, 3).T
    distinct, inverse = np.unique(kinds, return_inverse=True)
    types = np.array([shape_of(kind) for kind in distinct.tolist()], int).reshape(-1, 4)[inverse]
    offsets = offsets_of(types[:, 3])
    nodes = integers(table.columns(3 + num_tags, types[:, 3]), "node numbers")
    for row in np.flatnonzero(table.sizes != 3 + num_tags + types[:, 3])[:1]:
        raise MeshError(f"element {owners[row]} has too many nodes for its type, {kinds[row]}.")
    nodes = positions(labels, points, nodes, offsets, owners)
    groups = np.abs(integers(table.columns(3, 1), "tags")) * (num_tags > 0)

    # An element is written once for each group that it is in.
    originals = np.arange(len(table))
    for rows in group_rows(kinds[:, None]):
        if groups[rows].min() < groups[rows].max():
            lists = nodes[entries_of(offsets, rows)].reshape(len(rows), -1)
            firsts, copies = unique_rows(np.sort(lists, axis=1))
            firsts = rows[firsts[copies]]
            originals[rows] = np.where(groups[rows] != groups[firsts], firsts, rows)
    is_kept = originals == np.arange(len(table))
    kept = (np.cumsum(is_kept) - 1)[originals]
    tags = np.stack([kept, groups], axis=1)[groups != 0]
    nodes = nodes[np.repeat(is_kept, types[:, 3])]
    types = types[is_kept]
    parts = points, offsets_of(types[:, 3]), nodes, types[:, :3], tags, named_groups(names)
    elements = RawMesh(*parts, periodic=periodic_pairs(labels, _links(file)))
    return with_views(elements, file, labels, owners, kept)


def _links(file: File) -> list[Link]:
    """Read $Periodic, which is text even in a binary file. Its optional maps are skipped."""
    links = []
    what = "$Periodic"
    for body, line in file.sections("Periodic"):
        stream = Stream(numbers(re.sub(rb"Affine.*", b"", plain(body)), line))
        for _ in range(stream.one("i4", what)):
            dim, _, _, count = stream.take(4, "i4", what).tolist()
            links.append(Link(dim, stream.take(2 * count, "i4", what).reshape(-1, 2)))
    return links


def _counted_table(body: bytes, line: int, what: str) -> Table:
    head, rest = Table.parse(plain(body), line).split(1, f"count of {what}")
    count = int(integers(head.columns(0, 1), "counts")[0])
    table, rest = rest.split(count, what)
    rest.check_empty(f"{count} {what}")
    return table


def _counted_bytes(body: bytes, order: str) -> tuple[int, Stream]:
    start = body.index(b"\n") + 1
    return int(body[:start]), Stream(body, start, order)


def _binary_nodes(body: bytes, order: str, is_parametric: bool) -> tuple[Array, Array]:
    """The labels and the points.

    A parametric node goes on with the dimension and the tag of its entity, and then with one
    parameter on a curve, or two on a surface.
    """
    count, stream = _counted_bytes(body, order)
    words = np.frombuffer(body, order + "i4", (len(body) - stream.position) // 4, stream.position)
    parts = [np.zeros((0, 7), words.dtype)]
    position = 0
    found = 0
    while found < count:
        step = 9 + 2 * (int(words[position + 7 : position + 8].sum()) % 3) if is_parametric else 7
        most = min((len(words) - position) // step, count - found, _RUN)
        if most == 0:
            raise cut_off("nodes", count, found)
        run = words[position : position + most * step].reshape(most, step)
        run = run[np.logical_and.accumulate((run[:, 7:8] == run[0, 7:8]).all(axis=1))]
        parts.append(run[:, :7])
        position = position + run.size
        found = found + len(run)
    rows = np.concatenate(parts, dtype=words.dtype)
    return rows[:, 0].astype(np.int64), rows[:, 1:].copy().view(order + "f8").astype(float)


def _binary_rows(body: bytes, order: str) -> Table:
    """Binary elements as the rows of a text file. They come in runs, each after a header."""
    count, stream = _counted_bytes(body, order)
    values = stream.take((len(body) - stream.position) // 4, "i4", "$Elements")
    parts = [values[:0]]
    sizes = [values[:0]]
    position = 0
    found = 0
    while found < count:
        kind, length, num_tags = values[position : position + 3].tolist() or (15, 0, 0)
        width = 1 + num_tags + shape_of(kind)[3]
        step = 3 + length * width
        if length < 1 or num_tags < 0 or position + step > len(values):
            raise cut_off("elements", count, found)
        # Gmsh gives each element a header of its own, so take many equal runs at once.
        most = min((len(values) - position) // step, _RUN)
        runs = values[position : position + most * step].reshape(most, step)
        runs = runs[np.logical_and.accumulate((runs[:, :3] == runs[0, :3]).all(axis=1))]
        rows = runs[:, 3:].reshape(-1, width)
        parts.append(np.insert(rows, [1, 1], [kind, num_tags], axis=1).ravel())
        sizes.append(np.full(len(rows), width + 2))
        position = position + runs.size
        found = found + len(rows)
    if position < len(values):
        raise MeshError("$Elements holds more than its header claims; correct the count.")
    return Table(np.concatenate(parts), offsets_of(np.concatenate(sizes)), np.zeros(found, int))
