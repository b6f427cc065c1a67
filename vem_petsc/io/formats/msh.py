"""Gmsh's formats 2.2 and 4.1, as text and binary.

A section runs from `$Name` to `$EndName`. Nodes and elements have labels, in any order.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vem_petsc.arrays import Array, entries_of, group_rows, offsets_of, rows_of, unique_rows
from vem_petsc.errors import MeshError, format_point
from vem_petsc.io.elements import Elements, PhysicalGroup, volume_mesh
from vem_petsc.io.text import Stream, Table, as_name, as_utf8, cut_off, integers, numbers, plain

# For each type of element: its dimension, corners, order and nodes.
_TYPES = {
    15: (0, 1, 1, 1),
    **{kind: (1, 2, p, p + 1) for p, kind in enumerate((1, 8, 26, 27, 28), 1)},
    **{kind: (2, 3, p, (p + 1) * (p + 2) // 2) for p, kind in enumerate((2, 9, 21, 23, 25), 1)},
    **{kind: (2, 4, p, (p + 1) ** 2) for p, kind in enumerate((3, 10, 36, 37, 38), 1)},
    **{kind: (2, 3, p, 3 * p) for p, kind in enumerate((20, 22, 24), 3)},
    **{kind: (2, 4, p, 4 * p) for p, kind in enumerate((16, 39, 40, 41), 2)},
}
_SOLIDS = (4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31, 92, 93)


class Block(NamedTuple):
    """Elements of one type: their labels (n,), node labels (n, m), and the groups of them all."""

    kind: int
    labels: Array
    nodes: Array
    groups: Array


def read(path: Path) -> Elements:
    """The elements of a .msh file."""
    data = as_utf8(path.read_bytes())
    header = re.search(rb"\$MeshFormat\s+(?:#.*\s+)*(\d+\.?\d*)\s+([01])\s+([48])(\r?\n)?", data)
    if header is None:
        raise MeshError("there is no whole $MeshFormat, so this is no Gmsh file, or it is cut off.")
    version, is_binary = float(header[1]), header[2] == b"1"
    if not (2 <= version < 3 or version == 4.1):
        raise MeshError(f"Gmsh's format {version:g} is not supported; save it as 4.1 or 2.2.")
    order = None
    if is_binary:
        order = "<" if data[header.end() : header.end() + 1] == b"\1" else ">"
    elif b"\r" in data:
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    file = _File(data, order, f"u{header[3].decode()}")
    names = [
        (int(dim), int(tag), as_name(quoted or bare))
        for body, _ in file.sections("PhysicalNames")
        for dim, tag, quoted, bare in re.findall(
            rb'(?m)^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+(?:"(.*)"|(\S+))', body
        )
    ]
    return _version_2(file, names) if version < 3 else _version_4(file, names)


def from_blocks(
    labels: Array, points: Array, blocks: list[Block], names: list[tuple[int, int, str]]
) -> Elements:
    """Elements from labelled nodes, blocks, and the dimension, tag and name of groups."""
    counts = [len(block.labels) for block in blocks]
    types = np.repeat(np.array([_type(b.kind) for b in blocks], int).reshape(-1, 4), counts, axis=0)
    starts, nothing = offsets_of(counts), np.zeros(0, np.int64)
    tags = [
        np.stack([np.arange(starts[i], starts[i + 1]), np.full(counts[i], abs(group))], axis=1)
        for i, block in enumerate(blocks)
        for group in block.groups
    ]
    offsets = offsets_of(types[:, 3])
    nodes = np.concatenate([nothing, *(block.nodes.ravel() for block in blocks)])
    owners = np.concatenate([nothing, *(block.labels for block in blocks)])
    nodes = _positions(labels, points, nodes, offsets, owners)
    rows = np.concatenate([nothing.reshape(0, 2), *tags])
    return Elements(points, offsets, nodes, types[:, :3], rows, _groups(names))


class _File(NamedTuple):
    data: bytes
    order: str | None  # Of the bytes of a binary file.
    size: str  # The type of counts and labels in format 4.1.

    def sections(self, name: str, is_needed: bool = False) -> Iterator[tuple[bytes, int]]:
        """The body of each section of a name, and the line on which it starts."""
        opening, end = re.compile(rb"\$%b[ \t]*(?:#.*)?\r?\n" % name.encode()), 0
        while match := opening.search(self.data, end):
            end = self.data.find(b"$End" + name.encode(), match.end())
            if end < 0:
                raise MeshError(f"the file is cut off: ${name} has no $End{name}.")
            yield self.data[match.end() : end], 1 + self.data.count(b"\n", 0, match.end())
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


def _type(kind: int) -> tuple[int, int, int, int]:
    if kind in _SOLIDS:
        raise volume_mesh(f"it has elements of type {kind}")
    if kind not in _TYPES:
        raise MeshError(
            f"elements of type {kind} are not supported; use triangles or quadrangles of order "
            "1 to 5."
        )
    return _TYPES[kind]


def _groups(names: list[tuple[int, int, str]]) -> dict[str, PhysicalGroup]:
    """Groups by name. Of several with one name, the first of the highest dimension has it."""
    groups: dict[str, PhysicalGroup] = {}
    for dim, tag, name in names:
        rivals = (group for group in names if group[2] == name)
        if name:
            is_first = max(rivals, key=lambda group: group[0]) == (dim, tag, name)
            groups[name if is_first else f"{name} ({dim}, {tag})"] = PhysicalGroup(dim, tag)
    return groups


def _positions(labels: Array, points: Array, nodes: Array, offsets: Array, owners: Array) -> Array:
    """The position among `labels` of each node of the elements, whose own labels are `owners`."""
    for row in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
        raise MeshError(f"node {labels[row]} is not finite: {format_point(points[row])}.")
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    for twin in np.flatnonzero(ordered[1:] == ordered[:-1]):
        if (points[order[twin]] != points[order[twin + 1]]).any():
            raise MeshError(f"node {ordered[twin]} is given twice, at different places.")
    if len(labels) == 0:
        raise MeshError("there are no nodes; mesh the model first.")
    is_dense = (np.diff(ordered) == 1).all()
    found = nodes - ordered[0] if is_dense else np.searchsorted(ordered, nodes)
    found = found.clip(0, len(labels) - 1)
    for node in np.flatnonzero(ordered[found] != nodes)[:1]:
        raise MeshError(
            f"element {owners[rows_of(offsets)[node]]} names node {nodes[node]}, which is out of "
            f"range: none of the {len(labels)} nodes has that number."
        )
    return order[found]


def _version_4(file: _File, names: list[tuple[int, int, str]]) -> Elements:
    size, groups = file.size, {}
    for stream in file.streams("Entities"):
        groups.update(_entities(stream, size, is_partitioned=False))
    for stream in file.streams("PartitionedEntities"):
        stream.one(size, "partitions")
        stream.take(2 * stream.one(size, "ghosts"), "i4", "ghosts")
        groups.update(_entities(stream, size, is_partitioned=True))

    labels, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for stream in file.streams("Nodes", is_needed=True):
        num_blocks, total, _, _ = stream.take(4, size, "$Nodes").tolist()
        for _ in range(num_blocks):
            dim, _, is_parametric = stream.take(3, "i4", "$Nodes").tolist()
            count, width = stream.one(size, "$Nodes"), 3 + dim * bool(is_parametric)
            labels.append(stream.take(count, size, "$Nodes"))
            points.append(stream.take(count * width, "f8", "$Nodes").reshape(count, width)[:, :3])
        if total > sum(map(len, labels)):
            raise cut_off("nodes", total, sum(map(len, labels)))

    blocks = []
    for stream in file.streams("Elements", is_needed=True):
        num_blocks, total, _, _ = stream.take(4, size, "$Elements").tolist()
        for _ in range(num_blocks):
            dim, entity, kind = stream.take(3, "i4", "$Elements").tolist()
            if dim == 3:
                raise volume_mesh(f"volume {entity} has elements")
            count, width = stream.one(size, "$Elements"), 1 + _type(kind)[3]
            rows = stream.take(count * width, size, "$Elements").reshape(count, width)
            blocks.append(Block(kind, rows[:, 0], rows[:, 1:], groups.get((dim, entity), rows[:0])))
        if total > (found := sum(len(block.labels) for block in blocks)):
            raise cut_off("elements", total, found)
    return from_blocks(np.concatenate(labels), np.concatenate(points), blocks, names)


def _entities(stream: Stream, size: str, is_partitioned: bool) -> dict[tuple[int, int], Array]:
    """The physical groups of each point, curve, surface and volume."""
    groups, what = {}, "$Entities"
    for dim, count in enumerate(stream.take(4, size, what)):
        for _ in range(count):
            entity, parent_dim = stream.one("i4", what), dim
            if is_partitioned:
                parent_dim = stream.take(2, "i4", what)[0]
                stream.take(stream.one(size, what), "i4", what)
            stream.take(6 if dim else 3, "f8", what)
            own = stream.take(stream.one(size, what), "i4", what)
            # A cut between partitions repeats the groups of the surface that it runs through.
            groups[dim, entity] = own if parent_dim == dim else own[:0]
            if dim:
                stream.take(stream.one(size, what), "i4", what)
    return groups


def _version_2(file: _File, names: list[tuple[int, int, str]]) -> Elements:
    name = "ParametricNodes" if b"$ParametricNodes" in file.data and not file.order else "Nodes"
    body, line = next(file.sections(name, is_needed=True))
    if file.order:
        count, stream = _counted_bytes(body, file.order)
        if not 0 <= 28 * count <= len(body) - stream.position:
            raise cut_off("nodes", count, len(body) // 28)
        record = np.dtype([("label", file.order + "i4"), ("x", file.order + "f8", 3)])
        records = np.frombuffer(body, record, count, stream.position)
        labels, points = records["label"].astype(np.int64), records["x"].astype(float)
    else:
        values = _counted_table(body, line, "nodes").columns(0, 4).reshape(-1, 4)
        labels, points = integers(values[:, 0], "node numbers"), values[:, 1:]

    # A row has a label, a type, a number of tags, the tags and the nodes.
    body, line = next(file.sections("Elements", is_needed=True))
    table = _binary_rows(body, file.order) if file.order else _counted_table(body, line, "elements")
    owners, kinds, num_tags = integers(table.columns(0, 3), "elements").reshape(-1, 3).T
    distinct, inverse = np.unique(kinds, return_inverse=True)
    types = np.array([_type(kind) for kind in distinct.tolist()], int).reshape(-1, 4)[inverse]
    offsets = offsets_of(types[:, 3])
    nodes = integers(table.columns(3 + num_tags, types[:, 3]), "node numbers")
    for row in np.flatnonzero(table.sizes != 3 + num_tags + types[:, 3])[:1]:
        raise MeshError(f"element {owners[row]} has too many nodes for its type, {kinds[row]}.")
    nodes = _positions(labels, points, nodes, offsets, owners)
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
    tags = np.stack([(np.cumsum(is_kept) - 1)[originals], groups], axis=1)[groups != 0]
    nodes, types = nodes[np.repeat(is_kept, types[:, 3])], types[is_kept]
    return Elements(points, offsets_of(types[:, 3]), nodes, types[:, :3], tags, _groups(names))


def _counted_table(body: bytes, line: int, what: str) -> Table:
    head, rest = Table.parse(plain(body), line).split(1, f"count of {what}")
    count = int(integers(head.columns(0, 1), "counts")[0])
    table, rest = rest.split(count, what)
    rest.check_empty(f"{count} {what}")
    return table


def _counted_bytes(body: bytes, order: str) -> tuple[int, Stream]:
    start = body.index(b"\n") + 1
    return int(body[:start]), Stream(body, start, order)


def _binary_rows(body: bytes, order: str) -> Table:
    """Binary elements as the rows of a text file. They come in runs, each after a header."""
    count, stream = _counted_bytes(body, order)
    values = stream.take((len(body) - stream.position) // 4, "i4", "$Elements")
    parts, sizes, position, found = [values[:0]], [values[:0]], 0, 0
    while found < count:
        kind, length, num_tags = values[position : position + 3].tolist() or (15, 0, 0)
        width = 1 + num_tags + _type(kind)[3]
        step = 3 + length * width
        if length < 1 or num_tags < 0 or position + step > len(values):
            raise cut_off("elements", count, found)
        # Gmsh gives each element a header of its own, so take many equal runs at once.
        most = min((len(values) - position) // step, 4096)
        runs = values[position : position + most * step].reshape(most, step)
        runs = runs[np.logical_and.accumulate((runs[:, :3] == runs[0, :3]).all(axis=1))]
        rows = runs[:, 3:].reshape(-1, width)
        parts.append(np.insert(rows, [1, 1], [kind, num_tags], axis=1).ravel())
        sizes.append(np.full(len(rows), width + 2))
        position, found = position + runs.size, found + len(rows)
    if position < len(values):
        raise MeshError("$Elements holds more than its header claims; correct the count.")
    return Table(np.concatenate(parts), offsets_of(np.concatenate(sizes)), np.zeros(found, int))
