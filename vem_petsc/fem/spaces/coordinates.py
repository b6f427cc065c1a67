"""The points in space at which the dofs of a space sit."""

import functools
import weakref
from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.index_map import from_owners
from vem_petsc.utilities.arrays import Array

# The points (ghost edges, t, 3) that the edges' owners have sent, keyed by the bytes of the
# parameters t. They must never be discarded like a cache: `dof_points` must not communicate, so it
# could not fetch them again.
_ghost_points: weakref.WeakKeyDictionary[Geometry, dict[bytes, Array]] = weakref.WeakKeyDictionary()


def fetch_ghost_points(msh: Mesh, t: Array) -> None:
    """Get the points at parameters t of the ghost edges, as their owners compute them.

    A space calls this when it is made. It is collective the first time for each mesh and t.
    """
    fetched = _ghost_points.setdefault(msh.geometry, {})
    if t.tobytes() not in fetched:
        edge_map = msh.topology.index_map(1)
        fetched[t.tobytes()] = from_owners(edge_map, functools.partial(_edge_points, msh, t))


def dof_points(msh: Mesh, maps: Sequence[ComponentMap]) -> Array:
    """The point (dofs, 3) of each local dof of a space. Dofs of other components get zeros.

    A shared dof has the same point on all ranks, to the last bit. Nothing communicates.
    """
    x = np.zeros((len(maps[0].index_map), 3))
    for dofmap in maps:
        if dofmap.family.is_global:
            continue
        own_mesh = msh if dofmap.support is None else dofmap.support.mesh
        on_vertices, on_edges, in_cells = dofmap.entity_dofs
        x[on_vertices] = own_mesh.geometry.x[:, None]
        if in_cells.size:
            geometry = own_mesh.geometry
            inner_points = geometry.locate(np.arange(len(in_cells)), geometry.inner_points())
            x[in_cells] = inner_points[:, None]

        t = dofmap.family.inner_nodes
        if len(t) and own_mesh.topology.dim == 1:
            assert own_mesh.support is not None
            x[on_edges] = _points_of_edges(own_mesh.root, t, own_mesh.support.entities[1])
        elif len(t):
            edges = np.arange(len(own_mesh.topology.index_map(1)))
            x[on_edges] = _points_of_edges(own_mesh, t, edges)[edges_of_rows(own_mesh, dofmap)]
    return x


def _points_of_edges(msh: Mesh, t: Array, edges: Array) -> Array:
    """The points (edges, t, 3) of some ascending edges, as their owners compute them."""
    num_owned = msh.topology.index_map(1).size_local
    on_ghosts = _ghost_points[msh.geometry][t.tobytes()][edges[edges >= num_owned] - num_owned]
    return np.concatenate([_edge_points(msh, t, edges[edges < num_owned]), on_ghosts])


def edges_of_rows(msh: Mesh, dofmap: ComponentMap) -> Array | slice:
    """The edge of each row of a component's `entity_dofs[1]`, as an index into the edges."""
    links = msh.topology.links_of(dofmap.family.transformation)
    return links.edges if links else slice(None)


def side_points(msh: Mesh, t: Array, sides: Array) -> Array:
    """The points (sides, t, 3) of some sides, at parameters t that run along the sides' edges."""
    if len(sides) == 0 or len(t) == 0:
        return np.zeros((len(sides), len(t), 3))
    polygons = msh.topology.polygons
    along_sides = np.where(msh.topology.is_reversed[sides, None], 1 - t, t)
    in_chart, _ = polygons.trace(sides, along_sides)
    return msh.geometry.locate(polygons.owners[sides], in_chart)


def _edge_points(msh: Mesh, t: Array, edges: Array) -> Array:
    return side_points(msh, t, msh.topology.edge_sides[edges])
