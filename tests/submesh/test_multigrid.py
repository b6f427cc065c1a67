"""Large systems on curves and subdomains keep multigrid as their default solver."""

import pytest
import ufl
from pytest import approx
from submeshes import boundary_curve, cells_where
from support import integral, interpolated
from ufl import dot, ds, dx, grad

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem

pytestmark = pytest.mark.parallel(3)


@pytest.mark.parametrize("n, k, exchange", [(260, 1, 100.0), (130, 2, 1.0), (90, 4, 100.0)])
def test_a_large_system_with_a_curve_keeps_its_multigrid(comm, n, k, exchange):
    msh = mesh.create_unit_square(comm, n, n)
    rim = boundary_curve(msh)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(m, ("VEM", k)) for m in (msh, rim)))
    (u, s), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = dot(grad(u), grad(v)) * dx(msh) + exchange * (u - s) * (v - r) * ds(msh)
    a += (dot(grad(s), grad(r)) + s * r) * dx(rim)
    problem = LinearProblem(a, v * dx(msh))
    _, sh = problem.solve()
    assert integral(sh * dx) == approx(1, rel=1e-8)  # The rim absorbs the whole load.
    assert 1 < problem.solver.getIterationNumber() < 60


def test_a_large_subdomain_with_a_coefficient_of_its_parent_keeps_its_multigrid(comm):
    msh = mesh.create_unit_square(comm, 120, 120)
    left = cells_where(msh, lambda x: x[0] < 0.5 + 1e-9)
    V = fem.functionspace(left, ("VEM", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    f = interpolated(fem.functionspace(msh, ("DG", 0)), 3.0)
    problem = LinearProblem((dot(grad(u), grad(v)) + u * v) * dx, f * v * dx(left))
    assert problem.solve().x.array == approx(3)
    assert 1 < problem.solver.getIterationNumber() < 20
