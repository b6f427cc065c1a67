"""Gmsh's format 4.1, in which nodes and elements come in blocks, one for each entity.

    $Entities   The numbers of points, curves, surfaces and volumes. Then for each entity: its tag,
                its bounding box, its physical groups, and the entities on its boundary.
    $Nodes      The numbers of blocks and of nodes, and the least and greatest label. Then for each
                block: its entity, whether it is parametric, its count, the labels, and the points.
    $Elements   The same four numbers. Then for each block: its entity, its type, its count, and
                for each element a label and the labels of its nodes.
    $Periodic   The number of links. Then for each: a dimension, two entities, an affine map, and
                pairs of nodes.

Each list is preceded by its length. Text and binary files have the same numbers in the same order.
"""

import numpy as np

from vem_petsc.io.file_mesh import FileMesh, volume_mesh
from vem_petsc.io.formats.msh.blocks import (
    EntityBlock,
    GroupName,
    PeriodicLink,
    element_type,
    from_blocks,
)
from vem_petsc.io.formats.msh.sections import GmshFile
from vem_petsc.io.formats.msh.views import with_views
from vem_petsc.io.parsing.stream import Stream
from vem_petsc.io.parsing.text import cut_off
from vem_petsc.utilities.arrays import Array

_EMPTY = np.zeros(0, np.int64)

# The tags of the physical groups of each entity, by the entity's dimension and tag.
_EntityGroups = dict[tuple[int, int], Array]


def read(file: GmshFile, names: list[GroupName]) -> FileMesh:
    """The mesh in a file, given the names of its physical groups."""
    groups, ghost_entities = _entities(file)
    node_labels, points = _nodes(file)
    blocks = _element_blocks(file, groups, ghost_entities)
    mesh = from_blocks(node_labels, points, blocks, names, _periodic_links(file))

    element_labels = np.concatenate([_EMPTY, *(block.labels for block in blocks)])
    return with_views(mesh, file, node_labels, element_labels, np.arange(len(element_labels)))


def _entities(file: GmshFile) -> tuple[_EntityGroups, list[int]]:
    """The physical groups of each entity, and the tags of the ghost entities.

    In a partitioned mesh, a ghost entity holds copies of the cells of other partitions.
    """
    size_type = file.size_type
    groups: _EntityGroups = {}
    ghost_entities = []
    for stream in file.streams("Entities"):
        groups.update(_take_entities(stream, size_type, is_partitioned=False))
    for stream in file.streams("PartitionedEntities"):
        stream.take_int(size_type, "partitions")
        num_ghosts = stream.take_int(size_type, "ghosts")
        tags_and_partitions = stream.take(2 * num_ghosts, "i4", "ghosts")
        ghost_entities += tags_and_partitions[::2].tolist()
        groups.update(_take_entities(stream, size_type, is_partitioned=True))
    return groups, ghost_entities


def _take_entities(stream: Stream, size_type: str, is_partitioned: bool) -> _EntityGroups:
    what = "$Entities"

    def take_list() -> Array:
        return stream.take(stream.take_int(size_type, what), "i4", what)

    groups = {}
    for dim, count in enumerate(stream.take(4, size_type, what)):
        for _ in range(count):
            entity = stream.take_int("i4", what)
            parent_dim = dim
            if is_partitioned:  # The entity is a part of a parent, in some partitions.
                parent_dim, _ = stream.take(2, "i4", what)
                take_list()
            stream.take(3 if dim == 0 else 6, "f8", what)  # A point, or a bounding box.
            physical_tags = take_list()
            if dim > 0:
                take_list()  # The entities on the boundary.

            # A cut between partitions repeats the groups of the surface that it runs through.
            is_cut = parent_dim != dim
            groups[dim, entity] = _EMPTY if is_cut else physical_tags
    return groups


def _nodes(file: GmshFile) -> tuple[Array, Array]:
    """The labels (n,) and the points (n, 3) of the nodes."""
    size_type = file.size_type
    what = "$Nodes"
    labels = [_EMPTY]
    points = [np.zeros((0, 3))]
    num_read = 0
    for stream in file.streams("Nodes", is_required=True):
        num_blocks, num_claimed, _, _ = stream.take(4, size_type, what).tolist()
        for _ in range(num_blocks):
            dim, _, is_parametric = stream.take(3, "i4", what).tolist()
            count = stream.take_int(size_type, what)
            labels.append(stream.take(count, size_type, what))

            # A parametric node also has its coordinates within its entity.
            width = 3 + dim if is_parametric else 3
            rows = stream.take(count * width, "f8", what).reshape(count, width)
            points.append(rows[:, :3])
            num_read += count
        if num_claimed > num_read:
            raise cut_off("nodes", num_claimed, num_read)
    return np.concatenate(labels), np.concatenate(points)


def _element_blocks(
    file: GmshFile, groups: _EntityGroups, ghost_entities: list[int]
) -> list[EntityBlock]:
    """The blocks of elements, except the ghost cells."""
    size_type = file.size_type
    what = "$Elements"
    blocks = []
    num_read = 0
    for stream in file.streams("Elements", is_required=True):
        num_blocks, num_claimed, _, _ = stream.take(4, size_type, what).tolist()
        for _ in range(num_blocks):
            dim, entity, code = stream.take(3, "i4", what).tolist()
            if dim == 3:
                raise volume_mesh(f"volume {entity} has elements")
            count = stream.take_int(size_type, what)
            width = 1 + element_type(code).num_nodes
            rows = stream.take(count * width, size_type, what).reshape(count, width)
            num_read += count

            is_ghost = dim == 2 and entity in ghost_entities
            if not is_ghost:
                physical_tags = groups.get((dim, entity), _EMPTY)
                blocks.append(EntityBlock(code, rows[:, 0], rows[:, 1:], physical_tags))
        if num_claimed > num_read:
            raise cut_off("elements", num_claimed, num_read)
    return blocks


def _periodic_links(file: GmshFile) -> list[PeriodicLink]:
    size_type = file.size_type
    what = "$Periodic"
    links = []
    for stream in file.streams("Periodic"):
        for _ in range(stream.take_int(size_type, what)):
            dim, _, _ = stream.take(3, "i4", what).tolist()
            map_size = stream.take_int(size_type, what)
            stream.take(map_size, "f8", what)  # The affine map is not needed.
            num_pairs = stream.take_int(size_type, what)
            pairs = stream.take(2 * num_pairs, size_type, what).reshape(-1, 2)
            links.append(PeriodicLink(dim, pairs))
    return links
