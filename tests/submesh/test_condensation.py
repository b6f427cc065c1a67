"""Static condensation beside curves and real unknowns, against the whole assembled matrix."""

import numpy as np
import pytest
import ufl
from pytest import approx
from submeshes import boundary_curve, cap
from support import integral
from ufl import dot, ds, dx, grad

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem

pytestmark = pytest.mark.parallel(3)

WHOLE = {"ksp_type": "preonly", "pc_type": "lu"}  # A choice of the PC turns condensation off.


def unsymmetric_system(msh, k, order):
    """A field in the cells, one on the rim and two real unknowns, with the spaces in some order."""
    rim = boundary_curve(msh)
    spaces = [
        fem.functionspace(msh, ("VEM", k)),
        fem.functionspace(rim, ("VEM", 2)),
        fem.functionspace(msh, ("Real", 0, (2,))),
    ]
    W = ufl.MixedFunctionSpace(*(spaces[i] for i in order))
    places = np.argsort(order)
    u, s, c = (ufl.TrialFunctions(W)[i] for i in places)
    v, r, d = (ufl.TestFunctions(W)[i] for i in places)

    x = ufl.SpatialCoordinate(msh)
    a = (dot(grad(u), grad(v)) + u.dx(0) * v + c[0] * (v + x[1] * v.dx(1))) * dx(msh)
    a += ((2 + x[0]) * u * d[0] + u.dx(1) * d[1] + c[1] * (d[1] + x[0] * v)) * dx(msh)
    a += (dot(grad(s + u / 2), grad(r)) + (2 * u - s) * (v - r) + s * r) * dx(rim)
    a += c[1] * v * ds(msh)
    L = (ufl.exp(x[0]) * v + d[0] - d[1]) * dx(msh) + x[1] * r * dx(rim)

    dofs = fem.locate_dofs_geometrical(spaces[0], lambda x: x[0] > 0.8)
    dofs = np.intersect1d(dofs, boundary_dofs(spaces[0]))
    return a, L, [fem.dirichletbc(2.0, dofs, spaces[0])]


def boundary_dofs(V):
    return fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 0, 1)])
@pytest.mark.parametrize("k, num_cells", [(2, 2), (3, 12)])
def test_the_solution_and_the_matrix_are_those_of_the_whole_system(comm, k, num_cells, order):
    a, L, bcs = unsymmetric_system(cap(comm, num_cells), k, order)
    condensed = LinearProblem(a, L, bcs=bcs)
    whole = LinearProblem(a, L, bcs=bcs, petsc_options=WHOLE)
    condensed.solve()
    whole.solve()
    assert condensed._is_reduced
    assert not whole._is_reduced
    assert condensed.x.array_r == approx(whole.x.array_r, rel=1e-8, abs=1e-10)

    transposed = [whole.x.duplicate() for _ in range(2)]
    for problem, x in zip((condensed, whole), transposed, strict=True):
        problem.solver.solveTranspose(whole.x, x)
    assert transposed[0].array_r == approx(transposed[1].array_r, rel=1e-8, abs=1e-10)

    difference = whole.A.copy()
    difference.axpy(-1, condensed.A)
    assert difference.norm() < 1e-12 * whole.A.norm()


def test_a_constant_null_vector_of_both_fields_is_still_removed(comm):
    msh = mesh.create_voronoi(comm, mesh.Disk(), 12)
    rim = boundary_curve(msh)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(m, ("VEM", 4)) for m in (msh, rim)))
    (u, s), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(msh)[0]
    a = dot(grad(u), grad(v)) * dx(msh) + (dot(grad(s), grad(r)) + (u - s) * (v - r)) * dx(rim)
    uh, sh = LinearProblem(a, 3 * x * r * dx(rim)).solve()
    assert integral((uh - x) ** 2 * dx + (sh - 2 * x) ** 2 * ds(msh)) < 1e-10
