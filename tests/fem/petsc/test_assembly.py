"""Global matrices and vectors in PETSc."""

import itertools

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from support import (
    boundary_condition,
    difference,
    import_dolfinx,
    integral,
    interpolated,
    mass,
    stiffness,
)
from systems import dense, vector

from vem_petsc import fem, mesh
from vem_petsc.fem import petsc
from vem_petsc.parallel.options import temporary_options


def test_order_one_on_triangles_gives_the_p1_matrix_of_dolfinx():
    dolfinx = import_dolfinx()
    theirs = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 5, 4)
    theirs.geometry.x[:, :2] += np.random.default_rng(1).uniform(-0.05, 0.05, (30, 2))
    W = dolfinx.fem.functionspace(theirs, ("Lagrange", 1))
    expected = dolfinx.fem.assemble_matrix(dolfinx.fem.form(stiffness(W))).to_dense()

    with pytest.warns(UserWarning, match="clockwise"):
        ours = mesh.create_mesh(MPI.COMM_SELF, W.dofmap.list, W.tabulate_dof_coordinates()[:, :2])
    A = dense(stiffness(fem.functionspace(ours, ("VEM", 1))))
    order = ours.geometry.input_global_indices
    assert np.allclose(A, expected[np.ix_(order, order)], rtol=0, atol=1e-13)


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("k", [1, 3])
def test_preallocation_is_exact_and_the_matrix_is_the_serial_one(comm, k):
    summaries = []
    for ranks in (comm, MPI.COMM_SELF):
        V = fem.functionspace(mesh.create_sphere(ranks, (9, 14)), ("VEM", k))
        A = petsc.assemble_matrix(stiffness(V) + mass(V))
        info = A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)
        assert info["mallocs"] == 0
        assert info["nz_allocated"] == info["nz_used"]
        summaries.append([info["nz_used"], A.norm(), A.getDiagonal().sum()])
    assert summaries[0] == pytest.approx(summaries[1], rel=1e-12)

    # The serial space is the last one. Its entries are the pairs of dofs that share a cell.
    coupled = set()
    for cell in range(9 + 14):
        coupled.update(itertools.product(V.dofmap.cell_dofs(cell), repeat=2))
    num_entries = summaries[0][0]
    assert num_entries == len(coupled)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "scheme", [{}, {"stabilization": "dofi-dofi"}, {"gradient_degree": 2, "value_degree": 2}]
)
def test_the_action_is_the_matrix_times_the_vector(comm, scheme):
    sphere = mesh.create_sphere(comm, 12)
    V = fem.functionspace(sphere, ("VEM", 3), **scheme)
    x = ufl.SpatialCoordinate(sphere)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa = interpolated(V, 2 + x[0])
    a = stiffness(V, kappa) + (u.dx(1) + ufl.exp(x[2]) * u) * v * ufl.dx
    w = fem.Function(V)
    w.x.array[:] = np.random.default_rng(comm.rank).random(len(w.x.array))
    w.x.scatter_forward()
    product = petsc.assemble_matrix(a) * w.x.petsc_vec
    assert (vector(ufl.action(a, w)) - product).norm() < 1e-12 * product.norm()


@pytest.mark.parallel
def test_assembly_by_hand_as_in_dolfinx_gives_the_system_that_a_problem_solves(comm):
    square = mesh.create_unit_square(comm, 3, 2)
    V = fem.functionspace(square, ("VEM", 3))
    x = ufl.SpatialCoordinate(square)
    a, L = fem.form([stiffness(V), ufl.sin(x[0]) * ufl.TestFunction(V) * ufl.dx])
    bcs = [boundary_condition(V, ufl.exp(x[1]))]

    A = petsc.create_matrix(a)
    b = petsc.create_vector(V)
    petsc.assemble_matrix(A, a, bcs=bcs)
    petsc.assemble_vector(b, L)
    petsc.apply_lifting(b, [a], bcs=[bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)

    uh = petsc.LinearProblem(a, L, bcs=bcs).solve()
    assert (A * uh.x.petsc_vec - b).norm() < 1e-11


@pytest.mark.parallel
def test_a_matrix_between_two_spaces(comm):
    disk = mesh.create_voronoi(comm, mesh.Disk(), 9)
    V = fem.functionspace(disk, ("VEM", 3))
    Q = fem.functionspace(disk, ("DG", 0))
    A = petsc.assemble_matrix(ufl.TrialFunction(V) * ufl.TestFunction(Q) * ufl.dx)
    w = interpolated(V, ufl.SpatialCoordinate(disk) ** 2)
    assert (A * w.x.petsc_vec).sum() == pytest.approx(np.pi / 2)  # This is ∫ r² over the disk.


@pytest.mark.parametrize("megabytes", [0, 0.3, 256])
def test_assembling_again_sees_new_coefficients_within_any_budget(comm, megabytes):
    disk = mesh.create_voronoi(comm, mesh.Disk(), 30)
    V = fem.functionspace(disk, ("VEM", 2))
    x = ufl.SpatialCoordinate(disk)
    w = fem.Function(V)
    a = stiffness(V, w) + mass(V)
    L = x[0] * ufl.TestFunction(V) * ufl.dx
    problem = petsc.LinearProblem(a, L)
    with temporary_options({"vem_cache_megabytes": megabytes}):
        for value in (1.0, 2.0, 3.0):
            w.x.array[:] = value
            assert difference(problem.solve(), petsc.LinearProblem(a, L).solve()) < 1e-12
            assert integral(w * ufl.dx) == pytest.approx(value * np.pi)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["baij", "emptied", "widened"])
def test_a_matrix_whose_structure_the_user_has_changed_gets_the_same_entries(comm, kind):
    V = fem.functionspace(mesh.create_voronoi(comm, mesh.Disk(), 20), ("VEM", 3))
    a = fem.form(stiffness(V) + mass(V))
    expected = petsc.assemble_matrix(a)

    A = petsc.create_matrix(a)
    if kind == "baij":
        A.convert("baij")
    else:
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if kind == "emptied":
            A.zeroRows(range(*A.owner_range)[::5], 0.0)
        else:
            A.setValues(0, range(A.size[1]), np.zeros(A.size[1]))
            A.assemble()

    x = expected.createVecRight()
    x.setRandom()
    assert (petsc.assemble_matrix(A, a) * x - expected * x).norm() < 1e-12 * x.norm()
