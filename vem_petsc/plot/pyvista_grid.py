"""Meshes and function spaces as the arrays from which PyVista makes a grid."""

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.errors import MeshError
from vem_petsc.fem.interpolation.interpolate import interpolate
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.io.formats.vtk import cell_types
from vem_petsc.io.formats.vtk.grids import Grid, mesh_grid, open_seams, polygon_grid
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of, ranges


def vtk_mesh(
    V: FunctionSpace | Mesh, dim: int | None = None, entities: npt.ArrayLike | None = None
) -> tuple[Array, Array, Array]:
    """This rank's cells, as the arguments of `pyvista.UnstructuredGrid`.

    For a space there is a point for each dof, so that `uh.x.array` is point data, and each
    polygon passes through the nodes on its edges. For ("DG", 0), `uh.x.array` is cell data. For a
    vector, take `uh.x.array.reshape(-1, V.dofmap.bs)`.

    The dofs of ("DG", k) are moments, so for k ≥ 1 each cell is a set of points inside it, and is
    not filled. For k = 1 in the plane, the dofs are exactly the values at those points. Otherwise
    they are those values up to an error of second order.

    Args:
        V: A space or a mesh.
        dim: For a mesh, 1 gives its edges and 0 its vertices. For a space, the second argument may
            be the `entities`, as in DOLFINx.
        entities: The local indices of the entities to include; all by default.

    Returns:
        The topology, the cell types and the points.
    """
    if isinstance(V, FunctionSpace):
        if dim is not None and np.ndim(dim) > 0:
            entities = dim
        dim = V.mesh.topology.dim
        msh = V.mesh
        grid = _space_grid(V)
    elif isinstance(V, Mesh):
        dim = V.topology.dim if dim is None else dim
        msh = V
        grid = _entity_grid(msh, dim)
    else:
        raise TypeError(f"vtk_mesh takes a function space or a mesh, not {type(V).__name__}.")

    if entities is not None:
        grid = _restricted(grid, checked_entities(msh.topology, dim, entities))
    return grid.counted_rows().astype(np.int64), grid.types.astype(np.uint8), grid.points


def _entity_grid(msh: Mesh, dim: int) -> Grid:
    """The cells, the edges or the vertices of a mesh."""
    if dim == 2:
        grid, _ = mesh_grid(msh)
        return grid

    vertices = msh.topology.connectivity(dim, 0)
    types = np.full(vertices.num_nodes, cell_types.LINE if dim == 1 else cell_types.VERTEX)
    grid = Grid(msh.geometry.x.copy(), vertices.offsets, vertices.array, types)
    if msh.is_periodic and dim == 1:
        grid, _ = open_seams(grid, _edge_ends(msh))
    return grid


def _edge_ends(msh: Mesh) -> Array:
    """The coordinates (2 * edges, 3) of both ends of each edge, as one of its cells has them."""
    topology = msh.topology
    sides = topology.edge_sides
    corners = np.stack([sides, topology.polygons.following[sides]], axis=1)
    corners = np.where(topology.is_reversed[sides, None], corners[:, ::-1], corners)
    return msh.geometry.corner_points()[corners.ravel()]


def _space_grid(V: FunctionSpace) -> Grid:
    """The cells of a space, with a point for each dof unless the space is ("DG", 0)."""
    if V.whole is not V or len(V.fields) > 1:
        raise TypeError("vtk_mesh takes no mixed space or subspace; collapse one of its parts.")
    family = V.families[0]
    if V.has_tangent_fields:
        raise TypeError(
            f'the dofs of ("{family.name}", {family.degree}) are moments, and no grid has a point '
            'for each; interpolate into ("DG", k, shape), or use io.VTKFile or plot.save.'
        )

    if family.degree == 0:
        return _entity_grid(V.mesh, V.mesh.topology.dim)
    if family.is_on_curve:
        return _curve_grid(V)
    if family.is_continuous:
        return _nodal_grid(V, family.degree)
    return _moment_grid(V)


def _curve_grid(V: FunctionSpace) -> Grid:
    """A line through the nodes of each edge of a curve."""
    nodes = V.dofmap.array.reshape(-1, V.families[0].degree + 1)
    if V.families[0].is_continuous:  # The dof map lists both vertices first.
        nodes = np.hstack([nodes[:, :1], nodes[:, 2:], nodes[:, 1:2]])
    types = np.full(len(nodes), cell_types.POLY_LINE)
    return Grid(V.tabulate_dof_coordinates(), V.dofmap.offsets, nodes.ravel(), types)


def _nodal_grid(V: FunctionSpace, degree: int) -> Grid:
    """Polygons through the nodes of a continuous space."""
    msh = V.mesh
    if msh.is_periodic:
        raise MeshError(
            "a dof on a periodic seam lies at several places, so no grid has one point for "
            "each; use io.VTKFile or plot.save, or give vtk_mesh the mesh."
        )
    # A cell's first dofs are the nodes around its boundary, of which each side has `degree`.
    num_nodes = degree * msh.topology.polygons.sizes
    nodes = V.dofmap.array[ranges(V.dofmap.offsets[:-1], num_nodes)]
    return polygon_grid(msh.geometry, V.tabulate_dof_coordinates(), nodes, degree)


def _moment_grid(V: FunctionSpace) -> Grid:
    """A set of points in each cell, with one point for each dof of a discontinuous space.

    The point of a dof is found by applying the dof to the functions x, y and z. So for any linear
    function, the dof equals the function's value at that point.
    """
    msh = V.mesh
    scalar_space = V.sub(0) if V.num_sub_spaces else V
    points = np.zeros((len(V.dofmap.array), 3))
    for axis in range(msh.geometry.dim):
        dofs = np.zeros(len(V.layout))
        interpolate(dofs, scalar_space, ufl.SpatialCoordinate(msh)[axis], None, is_local=True)
        points[:, axis] = dofs[:: V.block_size]

    types = np.full(len(msh.geometry.cells), cell_types.POLY_VERTEX)
    return Grid(points, V.dofmap.offsets, V.dofmap.array, types)


def _restricted(grid: Grid, cells: Array) -> Grid:
    """Keep only some cells of a grid, but all its points."""
    offsets = offsets_of(np.diff(grid.offsets)[cells])
    connectivity = grid.connectivity[entries_of(grid.offsets, cells)]
    return Grid(grid.points, offsets, connectivity, grid.types[cells])
