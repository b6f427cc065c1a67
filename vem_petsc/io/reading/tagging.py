"""Carry a file's tags through repair and distribution to the entities of the mesh.

A *key* identifies an entity on any rank. The key of a vertex is the index of its point in the
input, the key of an edge is the sorted keys of its two vertices, and the key of a cell is its index
among the faces of the input.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.meshing.repair.editing import surviving_cells
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.meshing.repair.repair import counted
from vem_petsc.parallel.rendezvous import look_up
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, ranges, unique_rows

_NAMES = ("ridge_tags", "facet_tags", "cell_tags")  # DOLFINx's names, by dimension.


class RepairedTags(NamedTuple):
    """A file's tags after the repair of its mesh.

    Attributes:
        rows: For each dimension, rows of an entity's key followed by a value.
        notes: A phrase for each kind of tag that lies on no entity of the mesh.
    """

    rows: list[Array]
    notes: list[str]


def repaired_tags(contents: FileMesh, faces: Faces) -> RepairedTags:
    """Move a file's tags to its repaired `faces`, which are all on the rank that read the file."""
    values = contents.tags[:, 1]
    is_too_large = values != values.astype(np.int32)
    if is_too_large.any():
        value = values[is_too_large.argmax()]
        raise MeshError(f"the tag {value} does not fit in 32 bits; renumber the groups.")

    cell_rows = _cell_rows(contents, faces)
    vertex_rows, num_lost_points = _vertex_rows(contents, faces)
    edge_rows, num_lost_lines = _edge_rows(contents, faces)

    notes = []
    if num_lost_points:
        notes.append(counted("ignored {n} tagged point{s} at no vertex", num_lost_points))
    if num_lost_lines:
        notes.append(counted("ignored {n} tagged line{s} along no edge", num_lost_lines))
    return RepairedTags([vertex_rows, edge_rows, cell_rows], notes)


def distribute_tags(msh: Mesh, dim: int, rows: Array) -> MeshTags | None:
    """Tag the entities on all ranks, ghosts included. Any rank may give `rows` of key and value.

    The call is collective. It returns None if no rank has a row.
    """
    if not msh.comm.allreduce(len(rows)):
        return None
    keys = _entity_keys(msh, dim)
    rows = rows.reshape(-1, keys.shape[1] + 1)
    entities, values = look_up(msh.comm, keys, rows[:, :-1], rows[:, -1])

    distinct, _ = unique_rows(np.stack([entities, values], axis=1))
    order = distinct[np.lexsort([values[distinct], entities[distinct]])]
    entities = entities[order].astype(np.int32)
    values = values[order].astype(np.int32)
    return MeshTags(msh.topology, dim, entities, values, _NAMES[dim])


def _entity_keys(msh: Mesh, dim: int) -> Array:
    """The keys (n, 1 or 2) of this rank's entities of a dimension."""
    points = msh.geometry.input_global_indices
    if dim == 0:
        return points[:, None]
    if dim == 1:
        return np.sort(points[msh.topology.edge_vertices], axis=1)
    return msh.topology.original_cell_index[:, None]


def _cell_rows(contents: FileMesh, faces: Faces) -> Array:
    """The tags of cells. A duplicate face passes its tags to the face that it repeats."""
    rows = contents.tags_of(2)
    cells = np.searchsorted(contents.of_dimension(2), rows[:, 0])
    rows[:, 0] = surviving_cells(MPI.COMM_SELF, faces, cells)
    return rows


def _vertex_rows(contents: FileMesh, faces: Faces) -> tuple[Array, int]:
    """The tags of vertices, and the number of tagged points that are no corner of a face."""
    elements, values = contents.tags_of(0).T
    counts = contents.shapes[elements, 1]  # One element may list several points.
    points = contents.nodes[ranges(contents.offsets[elements], counts)]
    rows = np.stack([points, np.repeat(values, counts)], axis=1)
    if len(rows) == 0:
        return rows, 0
    rows = rows[np.isin(points, contents.corners().vertices)]

    # A corner that the repair has removed passes its tags to the nearest vertex that is left.
    removed = np.flatnonzero(~np.isin(rows[:, 0], faces.vertices))
    if len(removed):
        remaining = np.unique(faces.vertices)
        _, nearest = KDTree(contents.points[remaining]).query(contents.points[rows[removed, 0]])
        rows[removed, 0] = remaining[nearest]
    return rows, len(points) - len(rows)


def _edge_rows(contents: FileMesh, faces: Faces) -> tuple[Array, int]:
    """The tags of edges, and the number of tagged lines that lie along no edge.

    Each repaired side comes from all or part of one side of the input, and takes that side's tags.
    """
    elements, values = contents.tags_of(1).T
    counts = np.maximum(contents.shapes[elements, 1] - 1, 0)  # A polyline has several segments.
    starts = ranges(contents.offsets[elements], counts)
    lines = np.sort(contents.nodes[starts[:, None] + np.arange(2)], axis=1)
    values = np.repeat(values, counts)
    if len(lines) == 0:
        return np.zeros((0, 3), np.int64), 0

    # To save time, look up only the sides whose input side starts at an end of a tagged line.
    is_on_line = np.zeros(len(contents.points), bool)
    is_on_line[lines] = True
    sides = np.flatnonzero(is_on_line[contents.nodes][faces.sources])

    sources = faces.sources[sides]
    source_faces = np.searchsorted(contents.offsets, sources, side="right") - 1
    source_ends = contents.sides(source_faces, sources - contents.offsets[source_faces])
    wanted = np.sort(source_ends, axis=1)
    matched, matching_lines = look_up(MPI.COMM_SELF, wanted, lines, np.arange(len(lines)))

    edges = np.sort(faces.ends(sides[matched]), axis=1)
    num_lost = len(lines) - len(np.unique(matching_lines))
    return np.column_stack([edges, values[matching_lines]]), num_lost
