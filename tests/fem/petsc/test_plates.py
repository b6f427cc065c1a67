"""Fourth order by the interior penalty: plates, and the biharmonic operator of a surface."""

import numpy as np
import pytest
import ufl
from flux_problems import SQUARE
from pytest import approx
from support import boundary_condition, integral, interpolated, mass, orders
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, NonlinearProblem, estimate

pytestmark = pytest.mark.parallel


def plate(u, v, k, poisson, is_clamped=False):
    """The C⁰ interior penalty form of a Kirchhoff plate whose bending stiffness is 1."""
    msh = v.ufl_function_space().mesh
    n = ufl.FacetNormal(msh)
    h = ufl.CellDiameter(msh)

    def moment(w):
        return (1 - poisson) * grad(grad(w)) + poisson * div(grad(w)) * ufl.Identity(len(n))

    def bending(w):
        return dot(n, moment(w) * n)

    kink_u = jump(grad(u), n)
    kink_v = jump(grad(v), n)
    a = inner(moment(u), grad(grad(v))) * dx
    a += 5 * k**2 / avg(h) * kink_u * kink_v * dS
    a -= (avg(bending(u)) * kink_v + avg(bending(v)) * kink_u) * dS
    if is_clamped:
        slope_u = dot(grad(u), n)
        slope_v = dot(grad(v), n)
        a += 10 * k**2 / h * slope_u * slope_v * ds
        a -= (bending(u) * slope_v + bending(v) * slope_u) * ds
    return a


def square(comm, cells, n):
    if cells == "polygons":
        return mesh.create_voronoi(comm, SQUARE, n * n)
    return mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)


@pytest.mark.parametrize("cells", ["polygons", "squares"])
def test_the_frequencies_of_a_free_plate(comm, cells):
    """The reference values are those of Leissa, Vibration of Plates, as refined by Narita."""
    pytest.importorskip("slepc4py")
    V = fem.functionspace(square(comm, cells, 16), ("VEM", 3))
    a = plate(ufl.TrialFunction(V), ufl.TestFunction(V), k=3, poisson=0.3)
    values, _ = EigenProblem(a, mass(V)).solve(7)
    assert values[:3] == approx(0, abs=1e-4)
    assert np.sqrt(values[3:]) == approx([13.468, 19.596, 24.270, 34.801], rel=1e-4)


@pytest.mark.parametrize(("k", "n", "tolerance"), [(2, 24, 0.05), (4, 8, 1e-3)])
def test_a_clamped_plate_has_the_tabulated_deflection(comm, k, n, tolerance):
    V = fem.functionspace(square(comm, "squares", n), ("VEM", k))
    v = ufl.TestFunction(V)
    bcs = [boundary_condition(V, 0.0)]
    a = plate(ufl.TrialFunction(V), v, k, poisson=0.0, is_clamped=True)
    w = LinearProblem(a, v * dx, bcs=bcs).solve()
    assert fem.evaluate(w, [(0.5, 0.5)])[0] == approx(0.00126532, rel=tolerance)

    u = fem.Function(V)
    F = plate(u, v, k, poisson=0.0, is_clamped=True) - v * dx
    NonlinearProblem(F, u, bcs=bcs).solve()
    assert fem.errornorm(u, w) < 1e-9


def test_the_estimate_measures_the_bending(comm):
    msh = square(comm, "polygons", 8)
    V = fem.functionspace(msh, ("VEM", 3))
    x = ufl.SpatialCoordinate(msh)
    v = ufl.TestFunction(V)
    exact = (ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) ** 2
    a = plate(ufl.TrialFunction(V), v, k=3, poisson=0.0, is_clamped=True)
    L = div(grad(div(grad(exact)))) * v * dx
    problem = LinearProblem(a, L, bcs=[boundary_condition(V, 0.0)])
    error = problem.solve() - exact

    # The energy norm has the penalties of `plate`, which are 5k² inside and 10k² on the boundary.
    n = ufl.FacetNormal(msh)
    h = ufl.CellDiameter(msh)
    curvature = grad(grad(interpolated(fem.functionspace(msh, ("DG", 3)), problem.u) - exact))
    kinks = 45 / avg(h) * jump(grad(error), n) ** 2 * dS + 90 / h * dot(grad(error), n) ** 2 * ds
    true_error = integral(inner(curvature, curvature) * dx + kinks) ** 0.5
    assert estimate(problem).x.petsc_vec.norm() == approx(true_error, rel=0.2)


@pytest.mark.parallel(1)
def test_the_biharmonic_operator_on_the_cubed_sphere(comm):
    """The charts are not conformal. With Poisson's ratio 1 the form is Δu Δv, and Δxyz = -12xyz."""
    errors = []
    for cells in 10, 40:
        msh = mesh.create_cubed_sphere(comm, cells)
        V = fem.functionspace(msh, ("VEM", 3))
        x = ufl.SpatialCoordinate(msh)
        v = ufl.TestFunction(V)
        exact = x[0] * x[1] * x[2]
        a = plate(ufl.TrialFunction(V), v, k=3, poisson=1)
        u = LinearProblem(a, 144 * exact * v * dx).solve()
        errors.append(fem.errornorm(u, exact))
    assert orders(errors)[0] > 3.8
