"""Discontinuous elements of any degree, and a new family."""

import re
import textwrap

import meshio
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import (
    ROOT,
    boundary_condition,
    difference,
    import_dolfinx,
    integral,
    interpolated,
    mass,
    orders,
    stiffness,
)
from ufl import ds, dx, grad, inner

from vem_petsc import ConvergenceError, FormError, fem, io, mesh, plot
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem, NonlinearProblem, TransientProblem
from vem_petsc.forms.fields import Field


def projected(Q, expression):
    return LinearProblem(mass(Q), expression * ufl.TestFunction(Q) * dx).solve()


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("k", [1, 2, 5])
def test_polynomials_are_exact(comm, k):
    msh = mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (2, 0), (2, 1), (0, 1)]), 7)
    Q = fem.functionspace(msh, ("DG", k))
    x = ufl.SpatialCoordinate(msh)
    assert Q.dofmap.index_map.size_global == 7 * (k + 1) * (k + 2) // 2

    p = (0.3 + x[0] / 2 - x[1] / 3) ** k
    n = ufl.FacetNormal(msh)
    u = interpolated(Q, p)
    assert difference(u, projected(Q, p)) < 1e-12
    assert max(fem.errornorm(u, p), fem.errornorm(u, p, "H1")) < 1e-11
    assert integral(inner(grad(grad(u - p)), grad(grad(u - p))) * dx) < 1e-18
    assert integral(((u - p) ** 2 + inner(grad(u - p), n) ** 2) * ds) < 1e-20

    points = np.array([[0, 0], [2, 0.4], [0.7, 0.6]])
    assert fem.evaluate(u, points) == pytest.approx((0.3 + points @ [1 / 2, -1 / 3]) ** k)

    # Equal dofs give a constant function.
    u.x.array[:] = 4
    assert fem.errornorm(u, 4.0) < 1e-13


@pytest.mark.parametrize("k", [1, 3])
def test_a_projection_has_full_order_on_the_sphere(comm, k):
    errors = []
    for cells in (60, 240):
        Q = fem.functionspace(mesh.create_sphere(comm, cells), ("DG", k))
        x = ufl.SpatialCoordinate(Q.mesh)
        exact = ufl.exp(x[0]) * x[2]
        errors.append(fem.errornorm(projected(Q, exact), exact))
    assert orders(errors)[0] > k + 0.8


@pytest.mark.parallel
def test_the_projected_gradient_of_a_virtual_function_lies_in_a_dg_space(comm):
    msh = mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (1, 0), (0, 1)]), 9)
    V = fem.functionspace(msh, ("VEM", 3), gradient_degree=2)
    u = interpolated(V, lambda x: np.sin(5 * x[0] * x[1]))
    Q = fem.functionspace(msh, ("DG", 2))
    assert integral((projected(Q, u.dx(0)) - u.dx(0)) ** 2 * dx) < 1e-24


def test_nonlinear_and_transient_problems(comm):
    Q = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("DG", 2))
    u = interpolated(Q, 1.0)
    u_t = fem.Function(Q)
    q = ufl.TestFunction(Q)
    p = 1 + ufl.SpatialCoordinate(Q.mesh)[0] ** 2
    NonlinearProblem((u**3 - p**3) * q * dx, u).solve()
    assert fem.errornorm(u, p) < 1e-9

    TransientProblem((u_t + u) * q * dx, u, u_t).solve(1, 0.01)
    assert fem.errornorm(u, p / np.e) < 1e-4


def test_output(comm, folder):
    Q = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("DG", 2))
    u = interpolated(Q, lambda x: x[0] * x[1])
    with io.VTKFile(comm, folder / "u.pvd") as file:
        file.write_function(u)
        file.write_mesh(Q.mesh, data=[u])

    values = meshio.read(folder / "u_000000_p0.vtu")
    means = meshio.read(folder / "u_000001_p0.vtu")
    assert values.point_data["f"] == pytest.approx(values.points[:, :2].prod(axis=1), abs=1e-13)
    assert means.cell_data["f"][0].mean() == pytest.approx(1 / 4)

    with pytest.raises(TypeError, match="are moments"):
        plot.vtk_mesh(fem.functionspace(Q.mesh, ("VEM-RT", 1)))


@pytest.mark.parallel
def test_problems_that_need_a_continuous_space_fail(comm):
    Q = fem.functionspace(mesh.create_sphere(comm, 12), ("DG", 1))
    L = ufl.SpatialCoordinate(Q.mesh)[2] * ufl.TestFunction(Q) * dx
    with pytest.raises(FormError, match="discontinuous"):
        JacobiProblem(mass(Q), L)
    with pytest.raises(ConvergenceError):  # Nothing ties the cells' constants together.
        LinearProblem(stiffness(Q), L).solve()


@pytest.mark.parallel
def test_the_crouzeix_raviart_element_of_the_manual_agrees_with_dolfinx(comm):
    page = (ROOT / "docs/architecture.md").read_text()
    (source,) = re.findall(r"```python\n(.*?)```", page, re.S)
    namespace = {"__name__": __name__}
    exec(textwrap.dedent(source), namespace)

    msh = mesh.create_unit_square(comm, 4, 3)
    V = fem.FunctionSpace(msh, Field(namespace["CrouzeixRaviart"](1)))
    x = ufl.SpatialCoordinate(msh)
    bcs = [boundary_condition(V, ufl.exp(x[0]) * x[1])]
    uh = LinearProblem(stiffness(V), x[0] * ufl.TestFunction(V) * dx, bcs=bcs).solve()

    dolfinx = import_dolfinx()
    msh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 3)
    W = dolfinx.fem.functionspace(msh, ("CR", 1))
    x = ufl.SpatialCoordinate(msh)
    A = dolfinx.fem.assemble_matrix(dolfinx.fem.form(stiffness(W))).to_dense()
    b = dolfinx.fem.assemble_vector(dolfinx.fem.form(x[0] * ufl.TestFunction(W) * dx)).array.copy()

    x, y, _ = W.tabulate_dof_coordinates().T
    on_boundary = np.isclose(x * (1 - x) * y * (1 - y), 0)
    A[on_boundary] = np.eye(len(b))[on_boundary]
    b[on_boundary] = (np.exp(x) * y)[on_boundary]
    assert fem.evaluate(uh, np.c_[x, y]) == pytest.approx(np.linalg.solve(A, b), abs=1e-12)
