"""Gmsh's element types, element blocks and periodic links, for both .msh files and live models.

An *entity* is a point, a curve, a surface or a volume of Gmsh's geometry. Each element belongs to
one entity, and a *physical group* is a set of entities with a tag.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, named_groups, volume_mesh
from vem_petsc.io.formats.element_types import (
    POINT,
    ElementType,
    line,
    quadrilateral,
    serendipity,
    triangle,
)
from vem_petsc.io.parsing.labels import resolve_labels
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.utilities.arrays import Array, offsets_of

# Gmsh's codes for each family of elements, by ascending order.
_LINES = 1, 8, 26, 27, 28, *range(62, 67)
_TRIANGLES = 2, 9, 21, 23, 25, *range(42, 47)
_QUADRILATERALS = 3, 10, 36, 37, 38, *range(47, 52)
_SERENDIPITY_TRIANGLES = 20, 22, 24, *range(52, 57)
_SERENDIPITY_QUADRILATERALS = 16, 39, 40, 41, *range(57, 62)
_TYPES = {
    15: POINT,
    **{code: line(order) for order, code in enumerate(_LINES, 1)},
    **{code: triangle(order) for order, code in enumerate(_TRIANGLES, 1)},
    **{code: quadrilateral(order) for order, code in enumerate(_QUADRILATERALS, 1)},
    **{code: serendipity(3, order) for order, code in enumerate(_SERENDIPITY_TRIANGLES, 3)},
    **{code: serendipity(4, order) for order, code in enumerate(_SERENDIPITY_QUADRILATERALS, 2)},
}
_SOLIDS = (4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31, 92, 93)
_NO_LABELS = np.zeros(0, np.int64)

GroupName = tuple[int, int, str]
"""The dimension, the tag and the name of a physical group."""


class EntityBlock(NamedTuple):
    """The elements of one type on one entity.

    Attributes:
        kind: Gmsh's code for their type.
        labels: (elements,).
        nodes: (elements, nodes of the type), as labels.
        groups: The tags of the physical groups that the entity is in.
    """

    kind: int
    labels: Array
    nodes: Array
    groups: Array


class PeriodicLink(NamedTuple):
    """An entity whose mesh is a periodic copy of another entity's.

    Attributes:
        dim: The dimension of both entities.
        pairs: (n, 2), the label of a node on the copy, and that of its original.
    """

    dim: int
    pairs: Array


def element_type(code: int) -> ElementType:
    """The type of element that has one of Gmsh's codes."""
    if code in _SOLIDS:
        raise volume_mesh(f"it has elements of type {code}")
    if code not in _TYPES:
        raise MeshError(
            f"elements of type {code} are not supported; use triangles or quadrangles of order "
            "1 to 10."
        )
    return _TYPES[code]


def type_table(codes: Iterable[int]) -> Array:
    """The `ElementType` of each code as a row: dimension, corners, order and number of nodes."""
    return np.array([element_type(code) for code in codes], int).reshape(-1, 4)


def from_blocks(
    labels: Array,
    points: Array,
    blocks: list[EntityBlock],
    names: list[GroupName],
    links: list[PeriodicLink],
) -> FileMesh:
    """The mesh of some blocks of elements, on nodes with `labels` (n,) and `points` (n, 3)."""
    counts = [len(block.labels) for block in blocks]
    types = np.repeat(type_table(block.kind for block in blocks), counts, axis=0)
    shapes = types[:, :3]
    offsets = offsets_of(types[:, 3])
    tags = _tags(blocks)

    nodes = np.concatenate([_NO_LABELS, *(block.nodes.ravel() for block in blocks)])
    element_labels = np.concatenate([_NO_LABELS, *(block.labels for block in blocks)])
    nodes = resolve_labels(labels, points, nodes, offsets, element_labels)

    groups = named_groups(names)
    periodic = periodic_pairs(labels, links)
    return FileMesh(points, offsets, nodes, shapes, tags=tags, groups=groups, periodic=periodic)


def _tags(blocks: list[EntityBlock]) -> Array:
    """A row (element, tag) for each element and each physical group that it is in."""
    num_rows = sum(len(block.labels) * len(block.groups) for block in blocks)
    spend(NUMBERS, 2 * num_rows, "the members of its groups")

    rows = [np.zeros((0, 2), np.int64)]
    start = 0
    for block in blocks:
        count = len(block.labels)
        for tag in block.groups:
            # A negative tag means that the group holds the entity with the opposite orientation.
            rows.append(np.column_stack([start + np.arange(count), np.full(count, abs(tag))]))
        start += count
    return np.concatenate(rows)


def periodic_pairs(labels: Array, links: list[PeriodicLink]) -> tuple[Array, ...]:
    """For each periodic curve, the pairs (copied node, original node), as positions in `labels`.

    When Gmsh copies the mesh of a surface, it also links the curves around that surface. Those
    curves are not meant to be glued, and are left out.
    """
    links = [link for link in links if link.dim in (1, 2) and len(link.pairs)]
    if not links:
        return ()
    order = np.argsort(labels)

    def known_positions(pairs: Array) -> Array:
        """The positions of the pairs whose two nodes both exist."""
        nearest = np.searchsorted(labels, pairs, sorter=order).clip(max=len(labels) - 1)
        positions = order[nearest]
        return positions[(labels[positions] == pairs).all(axis=1)]

    def as_keys(positions: Array) -> Array:
        return positions[:, 0] * len(labels) + positions[:, 1]

    curves = [known_positions(link.pairs) for link in links if link.dim == 1]
    surfaces = [known_positions(link.pairs) for link in links if link.dim == 2]
    surface_keys = as_keys(np.concatenate([np.zeros((0, 2), np.int64), *surfaces]))
    return tuple(curve for curve in curves if not np.isin(as_keys(curve), surface_keys).all())
