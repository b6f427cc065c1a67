"""Gmsh's types of element, labels and groups, which its files and its models share."""

from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.raw_mesh import RawMesh, named_groups, volume_mesh
from vem_petsc.utilities.arrays import Array, offsets_of, rows_of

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


class Link(NamedTuple):
    """An entity that is a periodic copy: its dimension, and rows of a node and its original."""

    dim: int
    pairs: Array


def from_blocks(
    labels: Array,
    points: Array,
    blocks: list[Block],
    names: list[tuple[int, int, str]],
    links: list[Link],
) -> RawMesh:
    """Elements from labelled nodes, blocks, the dimension, tag and name of groups, and links."""
    counts = [len(block.labels) for block in blocks]
    types = np.repeat(
        np.array([shape_of(b.kind) for b in blocks], int).reshape(-1, 4), counts, axis=0
    )
    starts = offsets_of(counts)
    nothing = np.zeros(0, np.int64)
    count = sum(len(block.labels) * len(block.groups) for block in blocks)
    spend(NUMBERS, 2 * count, "the members of its groups")
    tags = [
        np.stack([np.arange(starts[i], starts[i + 1]), np.full(counts[i], abs(group))], axis=1)
        for i, block in enumerate(blocks)
        for group in block.groups
    ]
    offsets = offsets_of(types[:, 3])
    nodes = np.concatenate([nothing, *(block.nodes.ravel() for block in blocks)])
    owners = np.concatenate([nothing, *(block.labels for block in blocks)])
    nodes = positions(labels, points, nodes, offsets, owners)
    rows = np.concatenate([nothing.reshape(0, 2), *tags])
    groups = named_groups(names)
    periodic = periodic_pairs(labels, links)
    return RawMesh(points, offsets, nodes, types[:, :3], rows, groups, periodic=periodic)


def periodic_pairs(labels: Array, links: list[Link]) -> tuple[Array, ...]:
    """For each periodic curve, the positions among `labels` of its nodes and their originals.

    A surface whose mesh is copied takes its curves along, and those are not meant to be glued.
    """
    links = [link for link in links if link.dim in (1, 2) and len(link.pairs)]
    if not links:
        return ()
    order = np.argsort(labels)
    found = {1: [], 2: [np.zeros((0, 2), np.int64)]}
    for dim, pairs in links:
        rows = order[np.searchsorted(labels, pairs, sorter=order).clip(max=len(labels) - 1)]
        found[dim].append(rows[(labels[rows] == pairs).all(axis=1)])
    weights = [len(labels), 1]
    copied = np.concatenate(found[2]) @ weights
    return tuple(rows for rows in found[1] if not np.isin(rows @ weights, copied).all())


def shape_of(kind: int) -> tuple[int, int, int, int]:
    """The dimension, corners, order and nodes of a type of element."""
    if kind in _SOLIDS:
        raise volume_mesh(f"it has elements of type {kind}")
    if kind not in _TYPES:
        raise MeshError(
            f"elements of type {kind} are not supported; use triangles or quadrangles of order "
            "1 to 5."
        )
    return _TYPES[kind]


def positions(labels: Array, points: Array, nodes: Array, offsets: Array, owners: Array) -> Array:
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
