"""Meshes and exact solutions for the tests of adaptivity."""

import numpy as np
import ufl
from support import boundary_condition, integral, mesh_from_root, stiffness
from surface_meshes import sphere_triangles
from ufl import div, dx, grad, inner

from vem_petsc import fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem


def squares(comm, n):
    return mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)


def l_shape(comm):
    """(-1, 1)² without its fourth quadrant, in 12 squares."""
    corners = [5 * j + i for j, i in np.ndindex(4, 4) if i < 2 or j > 1]
    rings = [corner + np.array([0, 1, 6, 5]) for corner in corners]
    used, cells = np.unique(rings, return_inverse=True)
    return mesh_from_root(comm, cells.reshape(-1, 4), np.stack([used % 5, used // 5], 1) / 2 - 1)


def corner(msh):
    """r^(2/3) sin(2θ/3), which is harmonic."""
    x, y = ufl.SpatialCoordinate(msh)
    angle = ufl.atan2(-x - y, y - x) + 0.75 * np.pi
    return (x**2 + y**2) ** (1 / 3) * ufl.sin(2 * angle / 3)


def spot(msh, center, sharpness):
    offset = ufl.SpatialCoordinate(msh) - ufl.as_vector(center)
    return ufl.exp(-sharpness * inner(offset, offset))


def wave(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(2 * np.pi * x[0]) * ufl.sin(2 * np.pi * x[1])


def steep_cap(comm):
    """The paper's first case with r = 1.001, in 25 polygons."""
    angles = np.linspace(0, np.pi / 2, 8)
    region = mesh.Polygon([(0, 0), *zip(np.cos(angles), np.sin(angles), strict=True)])
    return mesh.create_voronoi(
        comm, region, 25, chart=surface.monge(lambda s: ufl.sqrt(1.001 - inner(s, s)))
    )


def dziuk(comm, count=120):
    cells, points = sphere_triangles(count)
    points[:, 0] += points[:, 2] ** 2

    def level_set(x):
        return (x[0] - x[2] ** 2) ** 2 + x[1] ** 2 + x[2] ** 2 - 1

    return mesh_from_root(comm, cells, points, level_set=level_set)


def poisson(msh, k, exact, is_harmonic=False, kind=LinearProblem):
    """-Δu = f, with the exact solution on any boundary."""
    V = fem.functionspace(msh, ("VEM", k))
    load = fem.Constant(msh, 0.0) if is_harmonic else -div(grad(exact))
    has_boundary = msh.comm.allreduce(msh.topology.is_exterior.sum())
    bcs = [boundary_condition(V, exact)] if has_boundary else []
    return kind(stiffness(V), load * ufl.TestFunction(V) * dx, bcs=bcs)


def total(indicators):
    values = indicators.x.array
    return np.sqrt(indicators.function_space.mesh.comm.allreduce(values @ values))


def root(functional):
    return np.sqrt(integral(functional))


def cells_at(msh, point):
    """The cells that have the vertex nearest to a point."""
    distances = np.linalg.norm(msh.geometry.x - point, axis=1)
    least = min(msh.comm.allgather(distances.min(initial=np.inf)))
    topology = msh.topology
    return topology.polygons.owners[distances[topology.side_vertices] == least]


def in_input_order(msh, values):
    """Gather one row for each cell from all ranks, in the order of the input's cells."""
    indices = np.concatenate(msh.comm.allgather(msh.topology.original_cell_index))
    assert sorted(indices) == list(range(len(indices)))
    return np.concatenate(msh.comm.allgather(values))[np.argsort(indices)]
