"""Gmsh's format 4.1, in which nodes and elements come in blocks, one for each entity."""

import numpy as np

from vem_petsc.io.formats.msh.blocks import Block, Link, from_blocks, shape_of
from vem_petsc.io.formats.msh.sections import File
from vem_petsc.io.formats.msh.views import with_views
from vem_petsc.io.parsing.text import Stream, cut_off
from vem_petsc.io.raw_mesh import RawMesh, volume_mesh
from vem_petsc.utilities.arrays import Array


def read(file: File, names: list[tuple[int, int, str]]) -> RawMesh:
    """The elements, given the dimension, tag and name of each group."""
    size = file.size
    groups = {}
    ghosts = []
    for stream in file.streams("Entities"):
        groups.update(_entities(stream, size, is_partitioned=False))
    for stream in file.streams("PartitionedEntities"):
        stream.one(size, "partitions")
        ghosts += stream.take(2 * stream.one(size, "ghosts"), "i4", "ghosts")[::2].tolist()
        groups.update(_entities(stream, size, is_partitioned=True))

    labels = [np.zeros(0, np.int64)]
    points = [np.zeros((0, 3))]
    for stream in file.streams("Nodes", is_needed=True):
        num_blocks, total, _, _ = stream.take(4, size, "$Nodes").tolist()
        for _ in range(num_blocks):
            dim, _, is_parametric = stream.take(3, "i4", "$Nodes").tolist()
            count = stream.one(size, "$Nodes")
            width = 3 + dim * bool(is_parametric)
            labels.append(stream.take(count, size, "$Nodes"))
            points.append(stream.take(count * width, "f8", "$Nodes").reshape(count, width)[:, :3])
        if total > sum(map(len, labels)):
            raise cut_off("nodes", total, sum(map(len, labels)))

    blocks = []
    found = 0
    for stream in file.streams("Elements", is_needed=True):
        num_blocks, total, _, _ = stream.take(4, size, "$Elements").tolist()
        for _ in range(num_blocks):
            dim, entity, kind = stream.take(3, "i4", "$Elements").tolist()
            if dim == 3:
                raise volume_mesh(f"volume {entity} has elements")
            count = stream.one(size, "$Elements")
            width = 1 + shape_of(kind)[3]
            rows = stream.take(count * width, size, "$Elements").reshape(count, width)
            found += count
            if dim != 2 or entity not in ghosts:  # Ghosts repeat the cells of other partitions.
                own = groups.get((dim, entity), rows[:0])
                blocks.append(Block(kind, rows[:, 0], rows[:, 1:], own))
        if total > found:
            raise cut_off("elements", total, found)
    nodes = np.concatenate(labels)
    owners = np.concatenate([nodes[:0], *(block.labels for block in blocks)])
    elements = from_blocks(nodes, np.concatenate(points), blocks, names, _links(file))
    return with_views(elements, file, nodes, owners)


def _links(file: File) -> list[Link]:
    links = []
    size = file.size
    what = "$Periodic"
    for stream in file.streams("Periodic"):
        for _ in range(stream.one(size, what)):
            dim = int(stream.take(3, "i4", what)[0])
            stream.take(stream.one(size, what), "f8", what)  # The map, which may be left out.
            pairs = stream.take(2 * stream.one(size, what), size, what)
            links.append(Link(dim, pairs.reshape(-1, 2)))
    return links


def _entities(stream: Stream, size: str, is_partitioned: bool) -> dict[tuple[int, int], Array]:
    """The physical groups of each point, curve, surface and volume."""
    groups = {}
    what = "$Entities"
    for dim, count in enumerate(stream.take(4, size, what)):
        for _ in range(count):
            entity = stream.one("i4", what)
            parent_dim = dim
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
