"""DOLFINx's names and keywords mean what they mean there, or are refused."""

import numpy as np
import pytest
import sample_meshes as samples
import ufl
from mpi4py import MPI
from pytest import approx
from support import boundary_condition, import_dolfinx, integral, interpolated, mass, stiffness
from ufl import avg, dS, dx, inner, jump

from vem_petsc import FormError, MeshError, fem, mesh, plot, surface
from vem_petsc.fem import petsc

DIAGONAL = {"part": "diagonal"}


@pytest.mark.parallel
@pytest.mark.parametrize("kind", list(mesh.CellType))
@pytest.mark.parametrize("k", [1, 3])
def test_the_dofmap_lists_the_corners_first_in_the_order_of_the_geometry(comm, kind, k):
    msh = mesh.create_unit_square(comm, 1, 2, kind)
    W = fem.functionspace(msh, [("DG", 0), ("VEM", k, (2,))])
    V, (dofs_in_W,) = W.sub(1).collapse()
    table = V.dofmap.list
    corners = V.tabulate_dof_coordinates()[table[:, : kind.value]]
    assert corners == approx(msh.geometry.x[msh.geometry.dofmaps[0]])
    assert [V.dofmap.cell_dofs(c).tolist() for c in range(len(table))] == table.tolist()
    unrolled = (2 * table[:, :, None] + [0, 1]).ravel()
    assert W.sub(1).dofmap.list.ravel().tolist() == dofs_in_W[unrolled].tolist()


@pytest.mark.parallel
def test_matrices_and_vectors_have_local_maps_and_blocks(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("VEM", 2, (2,)))
    Q = fem.functionspace(V.mesh, ("VEM", 1))
    for vector in fem.Function(V).x.petsc_vec, petsc.create_vector(V):
        assert vector.getBlockSize() == 2

    bc = boundary_condition(V, (0.0, 0.0))
    single = petsc.assemble_matrix(stiffness(V))
    for A in single, petsc.assemble_matrix([[stiffness(V), None], [None, mass(Q)]]):
        count = A.getInfo()["nz_used"]
        A.zeroRowsLocal(bc.dof_indices()[0], 7.0)
        assert A.getInfo()["nz_used"] == count
        assert comm.allreduce((A.getDiagonal().array == 7).sum()) == 2 * 16  # 16 boundary nodes.
    assert single.getLGMap()[0].getBlockSize() == 2


@pytest.mark.parallel
def test_a_condition_stays_on_its_own_space(comm):
    msh = mesh.create_unit_square(comm, 2, 2)
    V, W = (fem.functionspace(msh, ("VEM", 1)) for _ in range(2))
    bcs = [boundary_condition(V, 0.0)]
    coupling = ufl.TrialFunction(W) * ufl.TestFunction(V) * dx
    B = petsc.assemble_matrix(coupling, bcs=bcs)
    assert B.getRowSum().sum() == approx(1 / 4)  # The integral of the one free test function.
    with pytest.warns(UserWarning, match="equal but separate"):
        assert petsc.assemble_matrix(mass(W), bcs=bcs).getRowSum().sum() == approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("VEM", 2, (2,)), ("VEM-RT", 2), ("DG", 1)])
def test_the_diagonal_of_a_form(comm, element):
    V = fem.functionspace(samples.horseshoe(comm), element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(u, v) * dx + inner(u, v) * ufl.ds
    a += (inner(avg(u), avg(v)) + inner(jump(u), v("+"))) * dS
    diagonal = fem.form(a, form_compiler_options=DIAGONAL)
    b = petsc.assemble_vector(diagonal)
    b.ghostUpdate(addv=True, mode=True)
    assert b.array == approx(petsc.assemble_matrix(a).getDiagonal().array)
    with pytest.raises(FormError, match="a diagonal is no load"):
        petsc.LinearProblem(a, diagonal)


def test_keywords_that_would_change_the_result_are_refused():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    V = fem.functionspace(msh, ("VEM", 1))
    u = fem.Function(V)
    a = mass(V)
    assert a.ufl_domain().ufl_cargo().comm is msh.comm
    fem.form(a, np.float64, {"optimize": True}, {"timeout": 1}, msh.comm, [])

    triangle = [[0, 1, 2]], msh.ufl_domain(), np.eye(3)[:, :2]
    for message, call in [
        ("float64", lambda: fem.form(a, dtype=np.complex128)),
        ("float64", lambda: fem.Expression(u, [], dtype=np.float32)),
        ("create_submesh", lambda: fem.form(a, entity_maps=[1])),
        ("packed", lambda: petsc.assemble_matrix(a, [], 1.0, np.ones(1))),
        ("packed", lambda: fem.assemble_scalar(u * dx, constants=np.ones(1))),
        ("jit_option", lambda: fem.form(a, jit_option={})),
        ("tool", lambda: u.eval([0, 0, 0], [0], tool=1)),
        ("degree 1", lambda: mesh.create_mesh(msh.comm, *triangle)),
        ('"full" or', lambda: fem.form(a, form_compiler_options={"part": "upper"})),
        ("only fem.form", lambda: petsc.LinearProblem(a, a * u, form_compiler_options=DIAGONAL)),
        ("cannot be changed", lambda: setattr(msh.geometry, "x", 2 * msh.geometry.x)),
    ]:
        with pytest.raises((TypeError, ValueError, AttributeError, MeshError), match=message):
            call()


def test_a_function_cannot_be_called_or_be_a_chart():
    u = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 1, 1), ("VEM", 1)))
    with pytest.raises(TypeError, match=r"fem\.evaluate"):
        u((0.5, 0.5))
    for height in u, 2 * u, lambda s: u(s):
        with pytest.raises(MeshError, match="Function"):
            surface.monge(height)


@pytest.mark.parametrize("element", [("VEM", 2), ("DG", 2)])
def test_eval_extrapolates_just_outside_its_cell(element):
    V = fem.functionspace(samples.single_cell(MPI.COMM_SELF), element)
    u = interpolated(V, lambda x: x[0] ** 2 + x[1])
    points = [[1.1, 0.5, 0], [-0.1, -0.1, 0], [0.5, 1, 0]]
    assert u.eval(points, [0, 0, 0]).ravel() == approx([1.71, -0.09, 1.25])


@pytest.mark.parallel
@pytest.mark.parametrize("padding, reach", [(1e-14, 1), (0.3, 1.25)])
def test_nonmatching_interpolation_gives_zero_beyond_the_padding(comm, padding, reach):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("VEM", 1))
    W = fem.functionspace(mesh.create_rectangle(comm, [[0, 0], [2, 1]], [8, 2]), ("VEM", 1))
    w = interpolated(W, 7.0)
    cells = np.arange(W.mesh.topology.index_map(2).size_local)
    data = fem.create_interpolation_data(W, V, cells, padding)
    w.interpolate_nonmatching(interpolated(V, lambda x: 1 + x[0]), cells, data)
    x = W.tabulate_dof_coordinates()[:, 0]
    assert w.x.array == approx(np.where(x <= reach, 1 + x, 0))


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2])
def test_the_grid_of_a_discontinuous_space_has_a_point_for_each_dof(comm, k):
    V = fem.functionspace(samples.horseshoe(comm), ("DG", k, (2,)))
    u = interpolated(V, lambda x: np.stack([x[0] - 2 * x[1], x[1]]))
    topology, types, x = plot.vtk_mesh(V)
    assert u.x.array.reshape(-1, 2) == approx(x @ [[1, 0], [-2, 1], [0, 0]])
    assert len(topology) == len(types) + len(x)


@pytest.mark.parametrize("name", ["left_right", "right_left"])
def test_alternating_diagonals_are_those_of_dolfinx(name):
    triangulations = []
    for module in mesh, import_dolfinx().mesh:
        msh = module.create_unit_square(MPI.COMM_SELF, 4, 3, diagonal=module.DiagonalType[name])
        cells = msh.geometry.input_global_indices[msh.geometry.dofmaps[0]]
        triangulations.append(sorted(np.sort(cells).tolist()))
    assert triangulations[0] == triangulations[1]


@pytest.mark.parallel
def test_alternating_diagonals_fill_the_square(comm):
    msh = mesh.create_unit_square(comm, 3, 3, diagonal=mesh.DiagonalType.left_right)
    assert integral(1 * ufl.ds(msh)) == approx(4)
