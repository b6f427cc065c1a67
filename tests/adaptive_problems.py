"""Meshes and exact solutions for the tests of adaptivity."""

import numpy as np
import pytest
import ufl
from support import boundary_condition, integral, mesh_from_root, stiffness
from surface_meshes import sphere_triangles
from ufl import div, dx, grad, inner

from vem_petsc import fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem, estimate


def squares(comm, n):
    return mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)


def l_shape(comm):
    """(-1, 1)² without its fourth quadrant, in 12 squares."""
    # The vertices are first numbered row by row, in a grid of 5 by 5.
    lower_left = [5 * j + i for j, i in np.ndindex(4, 4) if i < 2 or j > 1]
    rings = [vertex + np.array([0, 1, 6, 5]) for vertex in lower_left]
    used, cells = np.unique(rings, return_inverse=True)
    points = np.stack([used % 5, used // 5], axis=1) / 2 - 1
    return mesh_from_root(comm, cells.reshape(-1, 4), points)


def corner(msh):
    """r^(2/3) sin(2θ/3), which is harmonic."""
    x, y = ufl.SpatialCoordinate(msh)
    angle = ufl.atan2(-x - y, y - x) + 0.75 * np.pi
    return (x**2 + y**2) ** (1 / 3) * ufl.sin(2 * angle / 3)


def spot(msh, center, sharpness):
    """A Gaussian peak."""
    offset = ufl.SpatialCoordinate(msh) - ufl.as_vector(center)
    return ufl.exp(-sharpness * inner(offset, offset))


def wave(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(2 * np.pi * x[0]) * ufl.sin(2 * np.pi * x[1])


def smooth(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(4 * x[0] + 1) * ufl.exp(2 * x[1])


def steep_cap(comm):
    """The graph of √(1.001 - |s|²) over a quarter of the unit disk, in 25 polygons."""
    angles = np.linspace(0, np.pi / 2, 8)
    region = mesh.Polygon([(0, 0), *zip(np.cos(angles), np.sin(angles), strict=True)])
    chart = surface.monge(lambda s: ufl.sqrt(1.001 - inner(s, s)))
    return mesh.create_voronoi(comm, region, 25, chart=chart)


def dziuk(comm, count=120):
    """Dziuk's surface, which is a sheared sphere, as triangles on a level set."""
    cells, points = sphere_triangles(count)
    points[:, 0] += points[:, 2] ** 2

    def level_set(x):
        return (x[0] - x[2] ** 2) ** 2 + x[1] ** 2 + x[2] ** 2 - 1

    return mesh_from_root(comm, cells, points, level_set=level_set)


def space(msh, k, *shape):
    """A space, with its trial and test functions."""
    V = fem.functionspace(msh, ("VEM", k, shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def poisson(msh, k, exact, is_harmonic=False, kind=LinearProblem):
    """-Δu = f, with the exact solution on any boundary."""
    V = fem.functionspace(msh, ("VEM", k))
    load = fem.Constant(msh, 0.0) if is_harmonic else -div(grad(exact))
    has_boundary = msh.comm.allreduce(msh.topology.is_exterior.sum())
    bcs = [boundary_condition(V, exact)] if has_boundary else []
    return kind(stiffness(V), load * ufl.TestFunction(V) * dx, bcs=bcs)


def total(indicators):
    """The estimate of the whole error, from the indicators of the cells."""
    values = indicators.x.array
    return np.sqrt(indicators.function_space.mesh.comm.allreduce(values @ values))


def effectivity(problem, true_error):
    """The estimate over the true error. `true_error` computes the latter from the solution."""
    uh = problem.solve()
    return total(estimate(problem)) / true_error(uh)


def in_h1(exact):
    return lambda uh: fem.errornorm(uh, exact, "H1")


def about(value, tolerance=0.15):
    return pytest.approx(value, abs=tolerance)


def root(functional):
    """The square root of an integral."""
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
