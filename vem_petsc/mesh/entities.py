"""Find vertices, edges and cells by their place."""

from collections.abc import Callable

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.utilities.arrays import Array, rows_of

Marker = Callable[[Array], Array]


def apply_marker(marker: Marker, points: Array) -> Array:
    """Whether a user's function marks each of the points (n, 3)."""
    if len(points) == 0:
        return np.zeros(0, bool)

    marks = np.asarray(marker(points.T.copy()))
    is_logical = marks.dtype == bool or np.isin(marks, (0, 1)).all()
    if marks.shape not in ((), (len(points),)) or not is_logical:
        raise MeshError(
            f"the marker got points of shape (3, {len(points)}) and must return one truth "
            f"value for each, not {marks.dtype} of shape {marks.shape}."
        )
    return np.broadcast_to(marks.astype(bool), len(points))


def locate_entities(msh: Mesh, dim: int, marker: Marker) -> Array:
    """Find the entities, ghosts included, for which `marker` is true at every vertex.

    This is collective only on a periodic mesh.

    Args:
        msh: The mesh.
        dim: 0 for vertices, 1 for edges, 2 for cells.
        marker: Takes points (3, n) and returns n truth values.
    """
    vertices = msh.topology.connectivity(dim, 0)
    if msh.is_periodic:
        return _locate_periodic(msh, dim, marker)

    is_refused = ~apply_marker(marker, msh.geometry.x)[vertices.array]
    num_refused = np.bincount(rows_of(vertices.offsets), is_refused, vertices.num_nodes)
    return np.flatnonzero(num_refused == 0).astype(np.int32)


def _locate_periodic(msh: Mesh, dim: int, marker: Marker) -> Array:
    """`locate_entities` for a periodic mesh. The marker may accept any copy of a glued entity."""
    topology = msh.topology
    polygons = msh.topology.polygons
    with collective(msh.comm):
        is_accepted = apply_marker(marker, msh.geometry.corner_points())

    if dim == 0:
        is_found = marked_anywhere(topology.index_map(0), topology.side_vertices[is_accepted])
    elif dim == 1:
        has_both_ends = is_accepted & is_accepted[polygons.following]
        is_found = marked_anywhere(topology.index_map(1), topology.side_edges[has_both_ends])
    else:
        is_found = np.bincount(polygons.owners, ~is_accepted, len(polygons)) == 0
    return np.flatnonzero(is_found).astype(np.int32)


def locate_entities_boundary(msh: Mesh, dim: int, marker: Marker) -> Array:
    """Like `locate_entities`, among the vertices or the edges of the boundary. Collective."""
    topology = msh.topology
    check_same(msh.comm, dim=dim)
    if dim not in range(topology.dim):
        known = "0 and 1" if topology.dim == 2 else "0"
        raise MeshError(f"the boundary has entities of dimension {known}, not {dim}.")

    if dim < topology.dim - 1:
        boundary_vertices = topology.edge_vertices[topology.is_exterior]
        on_boundary = marked_anywhere(topology.index_map(0), boundary_vertices)
    else:
        on_boundary = topology.is_exterior

    if msh.is_periodic:
        entities = _locate_periodic(msh, dim, marker)
    else:
        with collective(msh.comm):
            entities = locate_entities(msh, dim, marker)
    return entities[on_boundary[entities]]


def exterior_facet_indices(topology: Topology) -> Array:
    """This rank's edges on the boundary of the mesh; or the ends of a submesh of edges."""
    return np.flatnonzero(topology.is_exterior).astype(np.int32)
