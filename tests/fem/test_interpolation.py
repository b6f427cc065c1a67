"""Python functions of points, and the PETSc vector that shares a function's memory."""

import numpy as np
import pytest
import sample_meshes as samples
import ufl
from pytest import approx
from support import boundary_condition, difference, integral, interpolated, stiffness

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem
from vem_petsc.parallel.runtime import PETSc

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
def test_one_call_on_every_rank(comm, element):
    shapes = []

    def recorded_cubic(x):
        shapes.append(x.shape)
        return cubic(x)

    for msh in samples.single_cell(comm), samples.horseshoe(comm), mesh.create_sphere(comm, 9):
        shapes.clear()
        V = fem.functionspace(msh, element)
        u = interpolated(V, recorded_cubic)
        assert len(shapes) == 1
        assert shapes[0][0] == 3
        assert (shapes[0][1] > 0) == (msh.topology.index_map(2).size_local > 0)
        x = ufl.SpatialCoordinate(msh)
        assert difference(u, interpolated(V, cubic(x))) < 1e-12


def test_functions_that_cannot_take_no_points(comm):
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
    assert integral(u * ufl.dx) == approx(1 / 8 * 1 / 2)


def test_values_from_another_mesh(comm):
    """Nodes lie on the other mesh's boundary, and some ranks have no cells."""
    meshes = [
        samples.single_cell(comm),
        mesh.create_unit_square(comm, 7, 5),
        mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), 30),
    ]
    functions = [interpolated(fem.functionspace(msh, ("VEM", 3)), cubic) for msh in meshes]
    for u0, exact in zip(functions, [*functions[1:], functions[0]], strict=True):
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
    u0, u1 = interpolated(V, cubic), interpolated(V, 7.0)

    def function(x):
        values = None if is_early and comm.rank == comm.size - 1 else fem.evaluate(u0, x.T)
        if comm.rank == comm.size - 1:
            raise KeyError("on the last rank")
        return values

    with pytest.raises(KeyError, match="on the last rank"):
        u1.interpolate(function)
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        u1.interpolate(lambda x: fem.evaluate(u0, x))
    assert fem.errornorm(u1, 7.0) < 1e-12


def write_in_place(u, array):
    u.x.array[:] = 2


def write_to_a_kept_array(u, array):
    array[:] = 2


@pytest.mark.parametrize(
    "write", [lambda u, _: u.interpolate(2.0), write_in_place, write_to_a_kept_array]
)
def test_norms_are_never_stale(comm, write):
    u = fem.Function(square(comm, 3, 1))
    vec = u.x.petsc_vec
    array = u.x.array
    zero = u.x.petsc_vec.duplicate()
    zero.set(0)

    def zero_locally():
        with vec.localForm() as local:
            local.set(0)

    for clear in lambda: vec.set(0), vec.zeroEntries, lambda: zero.copy(vec), zero_locally:
        for measure in vec.norm, lambda: vec.copy().norm(), vec.normalize:
            clear()
            assert not array[: vec.getLocalSize()].any()
            write(u, array)
            assert measure() == approx(8)  # The vector holds 16 twos.


@pytest.mark.parametrize("way", ["interpolate", "scatter_forward", "petsc_vec"])
def test_petsc_itself_hears_of_a_change(comm, way):
    u = fem.Function(square(comm, 3, 1))
    vec = u.x.petsc_vec
    PETSc.Vec.set(vec, 0)
    u.x.array[:] = 2
    if way == "interpolate":
        u.interpolate(2.0)
    elif way == "scatter_forward":
        u.x.scatter_forward()
    else:
        vec = u.x.petsc_vec
    assert PETSc.Vec.norm(vec) == approx(8)
    if comm.rank == 0:  # Reading on one rank must not make it compute a norm alone.
        assert u.x.array[0] == 2
    assert PETSc.Vec.norm(vec) == approx(8)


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
