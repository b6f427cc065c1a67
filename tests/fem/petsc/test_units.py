"""The units of the solution, of the coefficients and of time change no relative error."""

import functools

import pytest
import ufl
from mpi4py import MPI
from problems import KINDS, solved
from support import boundary_condition, mass, needs_dirk, stiffness
from ufl import dx, grad, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import EigenProblem, NonlinearProblem, TransientProblem

# Pairs of scales, such as the size of the solution and the diffusivity.
UNITS = [(1e20, 1), (1e-20, 1), (1, 1e20), (1, 1e-20), (1e20, 1e20), (1e-20, 1e-20), (1e20, 1e-20)]


@functools.cache
def square(n, k):
    """A space, its test function, and an eigenfunction of -Δ whose eigenvalue is 2π²."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    return V, ufl.TestFunction(V), ufl.cos(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "has_boundary"), [(4, True), (4, False), (34, True)])
def test_a_steady_problem(kind, n, has_boundary):
    V, v, shape = square(n, 2)

    def error(size, kappa):
        bcs = [boundary_condition(V, size * shape)] if has_boundary else []
        reaction = 1 if kind == "transient" else 0
        a = stiffness(V, kappa) + reaction * kappa * mass(V)
        L = (2 * ufl.pi**2 + reaction) * kappa * size * shape * v * dx
        return fem.errornorm(solved(kind, a, L, bcs), size * shape) / size

    expected = error(1, 1)
    assert expected < 0.3 / n**3
    tried_units = UNITS if n == 4 else UNITS[-2:]
    for units in tried_units:
        assert error(*units) == pytest.approx(expected, rel=1e-4), units


@pytest.mark.parallel(2)
def test_a_nonlinear_problem():
    V, v, shape = square(4, 2)

    def error(size, kappa):
        u = fem.Function(V)
        load = -ufl.div((1 + shape**2) * grad(shape))
        F = kappa * ((1 + (u / size) ** 2) * inner(grad(u), grad(v)) - size * load * v) * dx
        NonlinearProblem(F, u, bcs=[boundary_condition(V, size * shape)]).solve()
        return fem.errornorm(u, size * shape) / size

    expected = error(1, 1)
    assert expected < 0.01
    for units in UNITS:
        assert error(*units) == pytest.approx(expected, rel=1e-6), units


@pytest.mark.parallel(2)
@pytest.mark.parametrize("is_nonlinear", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ts_adapt_type": "basic"},
        {"ts_type": "bdf"},
        {"ts_type": "cn"},
        {"ts_type": "rosw"},
        pytest.param({"ts_type": "arkimex"}, marks=needs_dirk),
    ],
    ids=str,
)
def test_heat(options, is_nonlinear):
    V, v, shape = square(2, 4)

    def error(size, kappa, factor=1):
        u, u_t = fem.Function(V), fem.Function(V)
        t = fem.Constant(V.mesh, 0.0)
        decay = ufl.exp(-2 * ufl.pi**2 * kappa * t)
        u.interpolate(size * shape)
        reaction = kappa * size * ((u / size) ** 3 - (decay * shape) ** 3) if is_nonlinear else 0
        F = factor * ((u_t + reaction) * v + kappa * inner(grad(u), grad(v))) * dx
        TransientProblem(F, u, u_t, time=t, petsc_options=options).solve(0.05 / kappa, 0.01 / kappa)
        return fem.errornorm(u, size * decay * shape) / size

    expected = error(1, 1)
    assert expected < 3e-3
    for units in [*UNITS[:4], (1e20, 1e-20, 1e-20), (1e-20, 1e20, 1e20)]:
        assert error(*units) == pytest.approx(expected, rel=1e-4), units


@pytest.mark.parallel(2)
def test_eigenvalues():
    pytest.importorskip("slepc4py")
    V = square(6, 3)[0]
    for kappa, density in UNITS:
        values, _ = EigenProblem(stiffness(V, kappa), density * mass(V)).solve(4)
        assert values * density / kappa / ufl.pi**2 == pytest.approx([0, 1, 1, 2], abs=1e-5)
