"""Streamline upwinding (SUPG): its order, its parameter, and the warning when it is missing."""

import warnings

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import boundary_condition, integral, mesh_from_root, orders
from ufl import div, dot, dx, grad, inner

from vem_petsc import FormError, fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem, TransientProblem

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def error(msh, k, by_hand=False):
    """The L² error of SUPG.

    On the sphere, the problem is a rotation with reaction. On the square, it is that of
    Benedetto et al.
    """
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    kappa = 1e-6
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if msh.geometry.dim == 3:
        w = ufl.cross(ufl.as_vector([0, 0.6, 0.8]), x)
        gamma = 1.0
        bcs = []
        exact = ufl.sin(2 * x[0]) * x[1] * ufl.exp(x[2]) + x[2]
    else:
        exact = 65536 / 729 * x[0] ** 3 * (1 - x[0]) * x[1] ** 3 * (1 - x[1])
        w = ufl.as_vector([1 / 2, -1 / 3])
        gamma = 0.0
        bcs = [boundary_condition(V, exact)]

    def strong(u):
        return -kappa * div(grad(u)) + dot(w, grad(u)) + gamma * u

    upwind = fem.supg_parameter(V, w, kappa, gamma) * dot(w, grad(v))
    a = kappa * inner(grad(u), grad(v)) + (dot(w, grad(u)) + gamma * u) * v + strong(u) * upwind
    L = strong(exact) * (v + upwind) * dx
    problem = LinearProblem(a * dx, L, bcs=bcs)
    if by_hand:
        problem.L = fem.form(L)  # As `assemble_vector` would see it, without the operator.
    uh = problem.solve()
    return fem.errornorm(uh, exact)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_order_on_the_square(comm, k):
    errors = [error(mesh.create_voronoi(comm, mesh.Polygon(SQUARE), n), k) for n in (128, 512)]
    assert orders(errors)[0] > k + 0.4
    assert errors[1] < 0.2 * 25.0**-k


@pytest.mark.parametrize("k", [1, 2, 3])
def test_order_on_the_sphere(comm, k):
    errors = [error(mesh.create_sphere(comm, n), k) for n in (80, 320)]
    assert orders(errors)[0] > k + 0.4
    assert errors[1] < 0.6 * 14.0**-k


def test_the_load_matches_the_operator_also_when_assembled_alone(comm):
    sphere = mesh.create_sphere(comm, 80)
    assert error(sphere, 3, by_hand=True) == pytest.approx(error(sphere, 3), rel=1e-3)


@pytest.mark.parallel
def test_same_answer_on_any_ranks(comm):
    parallel = error(mesh.create_sphere(comm, 20), 2)
    serial = error(mesh.create_sphere(MPI.COMM_SELF, 20), 2)
    assert parallel == pytest.approx(serial, rel=1e-9)


@pytest.mark.parametrize("k", [1, 3])
def test_parameter_measures_the_cell_on_the_surface(comm, k):
    chart = surface.Chart(lambda s: (3 * s[0], s[1] / 2, 4 * s[0]))  # A rectangle of 5 by 1/2.
    V = fem.functionspace(mesh_from_root(comm, [[0, 1, 2, 3]], SQUARE, chart=chart), ("VEM", k))
    area = 2.5

    def tau(*arguments):
        return integral(fem.supg_parameter(V, *arguments) * dx(V.mesh)) / area

    # Advection alone gives h / (2k|w|), where h is the cell's width along the flow.
    assert tau((0.6, 0, 0.8)) == pytest.approx(5 / (2 * k))
    # This velocity is mostly normal to the surface. Its tangential part has the length 2.
    assert tau(np.array([-4, 2, 3])) == pytest.approx(0.5 / (2 * k * 2))
    # Diffusion alone gives 1 / (6k⁴κ Σ 1 / h²), and reaction alone gives 1 / |γ|.
    assert tau((0, 0, 0), 2.0) == pytest.approx(1 / (6 * k**4 * 2 * (1 / 5**2 + 1 / 0.5**2)))
    assert tau((0, 0, 0), 0.0, -8.0) == pytest.approx(1 / 8)
    with pytest.raises(FormError, match="velocity must have shape"):
        tau((1, 0))


@pytest.mark.parametrize(
    "kind", [pytest.param("linear", marks=pytest.mark.parallel), "nonlinear", "transient"]
)
def test_the_peclet_warning_comes_once_and_only_for_unstabilised_advection(comm, kind):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("VEM", 2))
    u = ufl.TrialFunction(V) if kind == "linear" else fem.Function(V)
    v = ufl.TestFunction(V)
    u_t = fem.Function(V)
    bcs = [boundary_condition(V, 0.0)]
    speed = fem.Constant(V.mesh, 1.0)
    w = speed * ufl.as_vector([1.0, 0.5])

    def count_warnings(kappa, tau):
        a = (kappa * inner(grad(u), grad(v)) + dot(w, grad(u)) * (v + tau * dot(w, grad(v)))) * dx
        if kind == "linear":
            problem = LinearProblem(a, v * dx, bcs=bcs)
        elif kind == "nonlinear":
            problem = NonlinearProblem(a - v * dx, u, bcs=bcs)
        else:
            problem = TransientProblem(a + (u_t - 1) * v * dx, u, u_t, bcs=bcs)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for value in (1.0, 2.0):
                speed.value = value
                if kind == "transient":
                    problem.solve(float(speed), 1.0)
                else:
                    problem.solve()
        return sum("Péclet" in str(warning.message) for warning in caught)

    assert count_warnings(1e-4, 0) == 1
    assert count_warnings(0.1, 0) == 0
    assert count_warnings(1e-4, fem.supg_parameter(V, w)) == 0
    assert count_warnings(1e-4, ufl.CellDiameter(V.mesh) / (8 * speed)) == 0
