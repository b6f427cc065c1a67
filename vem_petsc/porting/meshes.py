"""The helpers that DOLFINx has for meshes. Only `create_mesh` communicates."""

import functools
import warnings
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.errors import MeshError
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import checked_entities
from vem_petsc.mesh.topology import ROW_BY_ROW, Topology
from vem_petsc.meshing import from_arrays as creation
from vem_petsc.meshing.rectangle import CellType
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of

__all__ = [
    "compute_incident_entities",
    "compute_midpoints",
    "create_cell_partitioner",
    "create_mesh",
    "entities_to_geometry",
]

_THEIR_KEYWORDS = "e", "x", "partitioner", "max_facet_to_cell_links"


def compute_midpoints(msh: Mesh, dim: int, entities: npt.ArrayLike) -> Array:
    """(n, 3): the middle of each edge, or the mean of each cell's corners, on the surface."""
    chosen, polygons = checked_entities(msh.topology, dim, entities), msh.topology.polygons
    if dim == 0 or len(chosen) == 0:
        return msh.geometry.x[chosen]
    if dim == 1:
        sides = msh.topology.edge_sides[chosen]
        middles = polygons.trace(sides, np.array([0.5]))[0][:, 0]
        return msh.geometry.locate(polygons.owners[sides], middles)
    counts = polygons.sizes[chosen]
    sums = np.add.reduceat(polygons.corners[polygons.sides(chosen)], offsets_of(counts)[:-1])
    return msh.geometry.locate(chosen, sums / counts[:, None])


def sizes(msh: Mesh, dim: int, entities: npt.ArrayLike) -> Array:
    """The greatest distance in space between two vertices of each of some entities."""
    chosen, polygons = checked_entities(msh.topology, dim, entities), msh.topology.polygons
    if dim == 0 or len(chosen) == 0:
        return np.zeros(len(chosen))
    if dim == 1:
        sides, counts = msh.topology.edge_sides[chosen], np.full(len(chosen), 2)
        corners = np.stack([sides, polygons.following[sides]], axis=1).ravel()
    else:
        corners, counts = polygons.sides(chosen), polygons.sizes[chosen]
    x = msh.geometry.locate(polygons.owners[corners], polygons.corners[corners])
    offsets, longest = offsets_of(counts), np.zeros(len(chosen))
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        rings = x[entries_of(offsets, rows)].reshape(len(rows), count, 3)
        for shift in range(1, count // 2 + 1):
            distances = np.linalg.norm(rings - np.roll(rings, shift, axis=1), axis=2)
            longest[rows] = np.maximum(longest[rows], distances.max(axis=1))
    return longest


def compute_incident_entities(
    topology: Topology, entities: npt.ArrayLike, d0: int, d1: int
) -> Array:
    """This rank's entities of dimension `d1` that touch any of some of dimension `d0`."""
    links = topology.connectivity(d0, d1)
    rows = entries_of(links.offsets, checked_entities(topology, d0, entities))
    return np.unique(links.array[rows]).astype(np.int32)


def entities_to_geometry(
    msh: Mesh, dim: int, entities: npt.ArrayLike, permute: bool = False
) -> Array:
    """For each of some entities, its rows of `geometry.x`."""
    chosen = checked_entities(msh.topology, dim, entities)
    if dim == 2:
        return geometry_dofmap(msh.geometry)[chosen]
    return (msh.topology.edge_vertices[chosen] if dim else chosen[:, None]).astype(np.int32)


def geometry_dofmap(geometry: Geometry) -> Array:
    """The rows of `geometry.x` of each triangle or quadrilateral, in DOLFINx's order."""
    least, most = geometry.topology.sides
    if least < most:
        raise MeshError("the cells differ in size; use topology.connectivity(2, 0).")
    table = geometry.topology.side_vertices.reshape(-1, most).astype(np.int32)
    return table[:, ROW_BY_ROW] if most == 4 else table


def cell_type(topology: Topology) -> CellType:
    """The cell type to give Basix: quadrilateral if all cells have four sides, or else triangle."""
    return CellType.quadrilateral if topology.sides == (4, 4) else CellType.triangle


def cell_name(topology: Topology) -> str:
    """The name of `cell_type`."""
    return cell_type(topology).name


def create_cell_partitioner(*arguments: Any, **options: Any) -> None:
    """Return None. Scripts pass the result as `partitioner`, which has no effect here."""


@functools.wraps(creation.create_mesh)
def create_mesh(comm: Any, cells: Any, *arguments: Any, **options: Any) -> Mesh:
    """`creation.create_mesh`, extended to take DOLFINx's call with a coordinate element."""
    given = [*arguments[:2], *(options[name] for name in ("e", "x") if name in options)]
    is_element = [isinstance(each, ufl.Mesh | ufl.AbstractFiniteElement) for each in given]
    if not any(is_element):
        return creation.create_mesh(comm, cells, *arguments, **options)
    element, x = given if is_element[0] else given[::-1]
    element = element.ufl_coordinate_element() if isinstance(element, ufl.Mesh) else element
    size = {"triangle": 3, "quadrilateral": 4}.get(element.cell.cellname)
    if size is None or element.embedded_subdegree > 1:
        raise MeshError(
            "create_mesh takes triangles or quadrilaterals of degree 1; for curved ones, make the "
            "mesh in DOLFINx and give it to mesh.from_dolfinx."
        )
    rings = np.reshape(cells, (-1, size))[:, ROW_BY_ROW if size == 4 else slice(None)]
    ours = {name: value for name, value in options.items() if name not in _THEIR_KEYWORDS}
    ours.setdefault("keep_slits", True)  # DOLFINx never joins two vertices.
    with warnings.catch_warnings():  # DOLFINx's cells may run in either direction.
        warnings.filterwarnings("ignore", r"repaired the mesh: reversed \d+ clockwise cells?\.")
        return creation.create_mesh(comm, rings, x, **ours)
