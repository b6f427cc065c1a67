"""Carry a file's tags through repair and distribution to the entities of the mesh."""

import numpy as np
from scipy.spatial import KDTree

from vem_petsc.errors import MeshError
from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.meshing.from_arrays import Outline
from vem_petsc.meshing.repair.editing import heirs_of
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.meshing.repair.repair import counted
from vem_petsc.parallel.rendezvous import look_up
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, ranges, unique_rows

_NAMES = ("ridge_tags", "facet_tags", "cell_tags")


def tagged_keys(elements: RawMesh, given: Outline, faces: Faces) -> tuple[list[Array], list[str]]:
    """The tags of vertices, edges and cells, on the rank that has read and repaired them all.

    Returns:
        For each dimension, rows of a key and a value; and phrases for tags that have no place.
    """
    values = elements.tags[:, 1]
    for value in values[values != values.astype(np.int32)][:1]:
        raise MeshError(f"the tag {value} does not fit in 32 bits; renumber the groups.")
    cells = elements.tags_of(2)
    cells[:, 0] = np.searchsorted(elements.of_dimension(2), cells[:, 0])
    cells[:, 0] = heirs_of(MPI.COMM_SELF, faces, cells[:, 0])
    vertices, lost_points = _vertex_keys(elements, given, faces)
    edges, lost_lines = _edge_keys(elements, given, faces)
    losses = {
        "ignored {n} tagged point{s} at no vertex": lost_points,
        "ignored {n} tagged line{s} along no edge": lost_lines,
    }
    return [vertices, edges, cells], [counted(phrase, n) for phrase, n in losses.items() if n]


def distribute_tags(msh: Mesh, dim: int, rows: Array) -> MeshTags | None:
    """Tags on all ranks' entities, ghosts included, from any rank's rows of a key and a value."""
    if not msh.comm.allreduce(len(rows)):
        return None
    topology = msh.topology
    vertices = msh.geometry.input_global_indices
    if dim == 1:
        keys = np.sort(vertices[topology.edge_vertices], axis=1)
    else:
        keys = (vertices if dim == 0 else topology.original_cell_index)[:, None]
    rows = rows.reshape(-1, keys.shape[1] + 1)
    found = np.stack(look_up(msh.comm, keys, rows[:, :-1], rows[:, -1]), axis=1)
    found = found[unique_rows(found)[0]]
    entities, values = found[np.lexsort(found.T[::-1])].T.astype(np.int32, order="C")
    return MeshTags(topology, dim, entities, values, _NAMES[dim])


def _vertex_keys(elements: RawMesh, given: Outline, faces: Faces) -> tuple[Array, int]:
    owners, values = elements.tags_of(0).T
    counts = elements.shapes[owners, 1]
    points = elements.nodes[ranges(elements.offsets[owners], counts)]
    rows = np.stack([points, np.repeat(values, counts)], axis=1)
    if len(rows):
        rows = rows[np.isin(points, given.vertices)]
        merged = np.flatnonzero(~np.isin(rows[:, 0], faces.vertices))
        if len(merged):
            kept = np.unique(faces.vertices)
            nearest = KDTree(given.points[kept]).query(given.points[rows[merged, 0]])[1]
            rows[merged, 0] = kept[nearest]
    return rows, len(points) - len(rows)


def _edge_keys(elements: RawMesh, given: Outline, faces: Faces) -> tuple[Array, int]:
    owners, values = elements.tags_of(1).T
    counts = np.maximum(elements.shapes[owners, 1] - 1, 0)
    starts = ranges(elements.offsets[owners], counts)
    values = np.repeat(values, counts)
    lines = np.sort(elements.nodes[starts[:, None] + np.arange(2)], axis=1)
    if len(lines) == 0:
        return np.zeros((0, 3), np.int64), 0

    ends = np.roll(given.vertices, -1)
    ends[given.offsets[1:] - 1] = given.vertices[given.offsets[:-1]]
    is_on_line = np.zeros(len(given.points), bool)
    is_on_line[lines] = True
    is_candidate = is_on_line[given.vertices] & is_on_line[ends]

    # Each side that repair has left takes the tags of the given side that it is a part of.
    sides = np.flatnonzero(is_candidate[faces.sources])
    sources = faces.sources[sides]
    keys = np.sort(np.stack([given.vertices[sources], ends[sources]], axis=1), axis=1)
    rows, matches = look_up(MPI.COMM_SELF, keys, lines, np.arange(len(lines)))
    edges = np.stack([faces.vertices[sides[rows]], faces.end_vertices[sides[rows]]], axis=1)
    lost = len(lines) - len(np.unique(matches))
    return np.column_stack([np.sort(edges, axis=1), values[matches]]), lost
