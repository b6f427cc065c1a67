"""Interpolation of Python functions of points, which may themselves communicate."""

import itertools

import numpy as np
import pytest
import sample_meshes as samples
import ufl
from pytest import approx
from support import boundary_condition, difference, integral, interpolated, stiffness

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem

pytestmark = pytest.mark.parallel


def cubic(x):
    return 1 + x[0] ** 3 - 2 * x[0] * x[1] + x[0] * x[1] ** 2


def square(comm, n, k):
    return fem.functionspace(mesh.create_unit_square(comm, n, n), ("VEM", k))


def test_a_function_sees_all_the_points_of_its_rank(comm):
    V = square(comm, 48, 3)
    u = interpolated(V, lambda x: x[1] / max(comm.allgather(x[1].max())))
    assert difference(u, interpolated(V, ufl.SpatialCoordinate(V.mesh)[1])) < 1e-13


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("element", [("VEM", 1), ("VEM", 3), ("DG", 0)])
def test_the_function_is_called_once_on_every_rank(comm, element):
    shapes = []

    def recorded_cubic(x):
        shapes.append(x.shape)
        return cubic(x)

    for msh in samples.single_cell(comm), samples.horseshoe(comm), mesh.create_sphere(comm, 9):
        shapes.clear()
        V = fem.functionspace(msh, element)
        u = interpolated(V, recorded_cubic)
        assert len(shapes) == 1
        num_coordinates, num_points = shapes[0]
        assert num_coordinates == 3
        assert (num_points > 0) == (msh.topology.index_map(2).size_local > 0)

        x = ufl.SpatialCoordinate(msh)
        assert difference(u, interpolated(V, cubic(x))) < 1e-12


def test_a_function_may_fail_on_the_empty_array_of_a_rank_without_cells(comm):
    V = fem.functionspace(samples.single_cell(comm), ("VEM", 2))
    for function in (lambda x: x[1] / x[1].max(), lambda x: np.vectorize(float)(x[1])):
        assert difference(interpolated(V, function), interpolated(V, lambda x: x[1])) == 0


@pytest.mark.parallel(2, 3, 8)
def test_an_expression_with_a_function_goes_into_the_chosen_cells(comm):
    msh = mesh.create_unit_square(comm, 4, 4, mesh.CellType.quadrilateral)
    w = interpolated(fem.functionspace(msh, ("VEM", 2)), lambda x: x[1])
    u = fem.Function(fem.functionspace(msh, ("DG", 0)))
    left_half = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    u.interpolate(w * ufl.SpatialCoordinate(msh)[0], left_half)
    assert integral(u * ufl.dx) == approx(1 / 16)  # This is ∫ xy over the left half.


def test_values_from_another_mesh(comm):
    """Nodes lie on the other mesh's boundary, and some ranks have no cells."""
    meshes = [
        samples.single_cell(comm),
        mesh.create_unit_square(comm, 7, 5),
        mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), 30),
    ]
    functions = [interpolated(fem.functionspace(msh, ("VEM", 3)), cubic) for msh in meshes]
    for u0, exact in itertools.pairwise([*functions, functions[0]]):
        u1 = interpolated(exact.function_space, lambda x, u0=u0: fem.evaluate(u0, x.T))
        assert difference(u1, exact) < 1e-11


def test_values_from_another_mesh_of_a_curved_region(comm):
    def create_disk(comm, n):
        return mesh.create_voronoi(comm, mesh.Disk(), n)

    for create in mesh.create_sphere, create_disk:
        u0 = interpolated(fem.functionspace(create(comm, 30), ("VEM", 4)), cubic)
        exact = interpolated(fem.functionspace(create(comm, 13), ("VEM", 4)), cubic)
        u1 = interpolated(exact.function_space, lambda x, u0=u0: fem.evaluate(u0, x.T))
        assert difference(u1, exact) < 1e-2


@pytest.mark.parametrize("is_early", [True, False])
def test_an_error_on_one_rank_before_or_after_the_others_communicate(comm, is_early):
    V = square(comm, 4, 2)
    u0 = interpolated(V, cubic)
    u1 = interpolated(V, 7.0)

    def function(x):
        is_last = comm.rank == comm.size - 1
        if is_last and is_early:
            raise KeyError("on the last rank")
        values = fem.evaluate(u0, x.T)
        if is_last:
            raise KeyError("on the last rank")
        return values

    with pytest.raises(KeyError, match="on the last rank"):
        u1.interpolate(function)
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        u1.interpolate(lambda x: fem.evaluate(u0, x))
    assert fem.errornorm(u1, 7.0) < 1e-12


def test_a_dirichlet_condition_serves_every_space_of_its_order(comm):
    V = square(comm, 3, 2)
    x = ufl.SpatialCoordinate(V.mesh)
    exact = x[0] ** 2 - x[1] ** 2
    L = fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V) * ufl.dx
    same = boundary_condition(fem.functionspace(V.mesh, ("VEM", 2)), exact)
    other = boundary_condition(fem.functionspace(V.mesh, ("VEM", 3)), exact)
    assert fem.errornorm(LinearProblem(stiffness(V), L, bcs=[same]).solve(), exact) < 1e-10
    with pytest.raises(FormError, match="another space"):
        LinearProblem(stiffness(V), L, bcs=[other])
