"""Curves that move, with their surface or by themselves."""

import numpy as np
import pytest
import scipy.special
import ufl
from mpi4py import MPI
from pytest import approx
from submeshes import boundary_curve, cap, edges_where, star
from support import integral, interpolated
from ufl import dot, dx, grad, inner

from vem_petsc import FormError, MeshError, fem, io, mesh, plot
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, TransientProblem

pytestmark = pytest.mark.parallel(3)


def circle(comm, num_cells=12):
    return boundary_curve(mesh.create_voronoi(comm, mesh.Disk(), num_cells))


@pytest.mark.parametrize("is_alone", [False, True])
def test_a_growing_circle_keeps_its_mass(comm, is_alone):
    disk = mesh.create_voronoi(comm, mesh.Disk(), 12)
    t = fem.Constant(disk, 1.0)
    position = t * ufl.SpatialCoordinate(disk)
    if is_alone:
        curve = mesh.deform(boundary_curve(disk), position)
    else:
        curve = boundary_curve(mesh.deform(disk, position))
    V = fem.functionspace(curve, ("VEM", 2))
    u = interpolated(V, 1.0)
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    F = (u_t * v + dot(grad(u), grad(v))) * dx
    TransientProblem(F, u, u_t, time=t, conservative=True).solve(4, 1)
    assert u.x.array == approx(1 / 4)
    assert np.linalg.norm(curve.geometry.x, axis=1) == approx(4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_spectrum_of_an_ellipse_in_space(comm, unit):
    rim = circle(comm)
    x, y = ufl.SpatialCoordinate(rim)
    ellipse = mesh.deform(rim, unit * ufl.as_vector([x, y, x]))
    length = 4 * np.sqrt(2) * scipy.special.ellipe(0.5) * unit
    assert integral(1 * dx(ellipse)) == approx(length, rel=1e-9)

    pytest.importorskip("slepc4py")
    V = fem.functionspace(ellipse, ("VEM", 6))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, _ = EigenProblem(dot(grad(u), grad(v)) * dx, u * v * dx).solve(3)
    assert values[1:] == approx([(2 * np.pi / length) ** 2] * 2, rel=1e-7)


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("k", [2, 4])
def test_a_circle_shrinks_by_its_curvature(comm, k):
    """Each step of Dziuk's scheme divides the radius r by 1 + dt / r²."""
    rim = circle(comm, 30)
    X = interpolated(fem.functionspace(rim, ("VEM", k, (2,))), ufl.SpatialCoordinate(rim))
    curve = mesh.deform(rim, X)
    V = fem.functionspace(curve, ("VEM", k, (2,)))
    Y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (dot(Y, v) + 0.1 * inner(grad(Y), grad(v))) * dx
    problem = LinearProblem(a, dot(ufl.SpatialCoordinate(curve), v) * dx)

    radius = 1
    for _ in range(6):
        X.x.array[:] = problem.solve().x.array
        radius /= 1 + 0.1 / radius**2
    assert integral(1 * dx(curve)) == approx(2 * np.pi * radius, rel=30.0**-k)
    assert integral(1 * dx(rim)) == approx(2 * np.pi)


def test_a_branching_curve_keeps_its_tags(comm):
    arms = star(comm)
    tags = mesh.meshtags(arms, 1, mesh.locate_entities(arms, 1, lambda x: x[1] > -1e-9), 7)
    x, y = ufl.SpatialCoordinate(arms)
    stretched = mesh.deform(arms, [3 * x, y])
    # The tagged arms now end at (3, 0) and (-3, 1).
    assert integral(1 * dx(7, domain=stretched, subdomain_data=tags)) == approx(3 + np.sqrt(10))

    u = interpolated(fem.functionspace(arms, ("VEM", 2)), x**2)
    carried = interpolated(fem.functionspace(stretched, ("DG", 3)), u)
    assert fem.errornorm(carried, ufl.SpatialCoordinate(stretched)[0] ** 2 / 9) < 1e-12

    # After a second deformation, the arms end at y = 0, 2 and -1.
    twice = mesh.deform(stretched, 2 * ufl.SpatialCoordinate(stretched))
    assert integral(ufl.SpatialCoordinate(twice)[1] * ufl.ds) == approx(2 - 1)


def test_a_curve_follows_a_function_of_its_parent(comm):
    msh = mesh.create_unit_square(comm, 4, 4)
    line = edges_where(msh, lambda x: np.isclose(x[1], 0.5))
    height = interpolated(fem.functionspace(msh, ("VEM", 2)), lambda x: x[0] ** 2 / 2)
    parabola = mesh.deform(line, [ufl.SpatialCoordinate(line)[0], height])
    assert integral(1 * dx(parabola)) == approx((np.sqrt(2) + np.arcsinh(1)) / 2)
    u = interpolated(fem.functionspace(parabola, ("VEM", 2)), lambda x: x[1])
    assert fem.evaluate(u, [[0.6, 0.18]]) == approx([0.18])


def test_the_files_of_a_moving_curve(comm, folder):
    def function_on(ranks):
        rim = boundary_curve(cap(ranks, 8))
        scale = fem.Constant(rim, 2.0)
        moved = mesh.deform(rim, scale * ufl.SpatialCoordinate(rim))
        return fem.Function(fem.functionspace(moved, ("VEM", 3)))

    u = function_on(comm)
    u.interpolate(lambda x: x[0] + x[2])
    with io.VTKFile(comm, folder / "u.pvd", "w") as file:
        file.write_function(u)
    plot.save(u, folder / "u.png")
    with io.Checkpoint(comm, folder / "run.h5", "w") as file:
        file.write_function(u)

    again = function_on(MPI.COMM_SELF)
    with io.Checkpoint(MPI.COMM_SELF, folder / "run.h5", "r") as file:
        file.read_function(again)
    x = ufl.SpatialCoordinate(again.function_space.mesh)
    assert fem.errornorm(again, x[0] + x[2]) < 1e-3


def test_what_a_moving_curve_refuses(comm):
    rim = circle(comm)
    x = ufl.SpatialCoordinate(rim)
    scale = fem.Constant(rim, 1.0)
    curve = mesh.deform(rim, scale * x)
    with pytest.raises(FormError, match="another mesh"):
        fem.form(fem.Function(fem.functionspace(rim, ("VEM", 1))) * dx(curve))
    with pytest.raises(FormError, match="would tear"):
        mesh.deform(rim, fem.Function(fem.functionspace(rim, ("DG", 1, (2,)))))
    with pytest.raises(MeshError, match="NaN"):
        mesh.deform(rim, ufl.sqrt(x[0]) * x)
    scale.value = 0
    with pytest.raises(MeshError, match="collapses"):
        integral(1 * dx(curve))
