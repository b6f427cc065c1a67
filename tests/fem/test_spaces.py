"""Vector, tensor and mixed spaces, their subspaces, and conditions on them."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from sample_meshes import single_cell
from support import integral, interpolated
from systems import clamp, edges, polygons

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem

POINTS = np.array([[0.3, 0.4], [0.0, 0.5], [1.0, 1.0], [0.77, 0.12]])
MIXED = [("VEM", 2, (2,)), ("DG", 1), ("VEM", 1, (2, 2), True)]


def mixed_values(x):
    return np.array([x[0] ** 2, x[0] * x[1], 1 - x[1], x[0], 2 + x[1], 2 + x[1], x[0] + x[1]])


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("make", [polygons, single_cell])
def test_a_mixed_function_holds_its_polynomials(comm, make):
    W = fem.functionspace(make(comm), MIXED)
    w = interpolated(W, mixed_values)
    expected = mixed_values(POINTS.T).T
    assert fem.evaluate(w, POINTS) == pytest.approx(expected, abs=1e-12)

    u, p, sigma = w.split()
    assert fem.evaluate(u, POINTS) == pytest.approx(expected[:, :2], abs=1e-12)
    assert fem.evaluate(p.collapse(), POINTS) == pytest.approx(expected[:, 2], abs=1e-12)
    assert fem.evaluate(sigma, POINTS) == pytest.approx(expected[:, 3:].reshape(-1, 2, 2))
    assert fem.evaluate(u.sub(1), POINTS) == pytest.approx(expected[:, 1], abs=1e-12)
    assert np.isnan(fem.evaluate(u, [[2.0, 0.0]])).all()

    x, y = ufl.SpatialCoordinate(W.mesh)
    assert fem.errornorm(u, ufl.as_vector([x**2, x * y + 1])) == pytest.approx(1)
    assert fem.errornorm(u, ufl.as_vector([x**2, x * y + 2 * y]), "H1") == pytest.approx(2)
    assert integral(ufl.tr(ufl.split(w)[2]) * ufl.dx) == pytest.approx(1.5)

    # A subfunction writes into the mixed function, and changes only its own dofs there.
    w.sub(0).sub(0).interpolate(3 * y)
    expected[:, 0] = 3 * POINTS[:, 1]
    assert fem.evaluate(w, POINTS) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parallel
def test_components_are_interleaved_as_in_dolfinx(comm):
    msh = polygons(comm)
    V = fem.functionspace(msh, ("VEM", 1, (3,)))
    Q = fem.functionspace(msh, ("VEM", 1))
    u = interpolated(V, lambda x: np.array([x[0], x[1], 7 + 0 * x[0]]))
    assert (V.dofmap.bs, V.dofmap.index_map_bs, u.x.block_size) == (3, 3, 3)
    assert V.dofmap.index_map.size_global == Q.dofmap.index_map.size_global
    assert u.x.array.reshape(-1, 3) == pytest.approx(V.tabulate_dof_coordinates() + [0, 0, 7])
    assert u.x.petsc_vec.size == 3 * Q.dofmap.index_map.size_global
    _, dofs_in_parent = V.sub(1).collapse()
    assert (dofs_in_parent[0] == np.arange(1, len(u.x.array), 3)).all()
    assert (V.sub(1).dofmap.cell_dofs(0) == 3 * V.dofmap.cell_dofs(0) + 1).all()

    # A scatter restores ghosts that were overwritten.
    u.x.array[3 * V.dofmap.index_map.size_local :] = -1
    u.x.scatter_forward()
    assert (u.x.array[2::3] == 7).all()

    u.interpolate((1.0, 2.0, 3.0))
    assert u.x.array.reshape(-1, 3) == pytest.approx(np.tile([1, 2, 3], (len(u.x.array) // 3, 1)))


def test_the_names_of_dolfinx_and_basix(comm):
    basix = pytest.importorskip("basix.ufl")
    msh = polygons(comm)
    cell = msh.basix_cell()
    ours = fem.functionspace(msh, MIXED)
    parts = [
        basix.element("Lagrange", cell, 2, shape=(2,)),
        basix.element("DG", cell, 1),
        basix.element("P", cell, 1, shape=(2, 2), symmetry=True),
    ]
    named = [("Q", 2, (2,)), ("DQ", 1), ("CG", 1, (2, 2), True)]
    for element in (basix.mixed_element(parts), named, ours.ufl_element()):
        assert fem.functionspace(msh, element) == ours

    nested = fem.functionspace(msh, basix.mixed_element([basix.mixed_element(parts), parts[1]]))
    assert nested.sub(0).sub(2).value_shape == (2, 2)
    with pytest.raises(ValueError, match="the element must be"):
        fem.functionspace(msh, basix.element("Regge", "triangle", 1))


@pytest.mark.parametrize(
    "element", [("VEM", 1, 2), ("VEM", 1, (0,)), ("VEM", 1, (2, 3), True), [], [("VEM", 0)], "VEM"]
)
def test_a_bad_element_is_refused(comm, element):
    with pytest.raises(ValueError, match="must be|only a square"):
        fem.functionspace(polygons(comm, 4), element)


@pytest.mark.parallel
@pytest.mark.parametrize("way", ["pair", "single", "constant", "whole", "geometrical"])
def test_conditions_on_subspaces(comm, way):
    msh = polygons(comm)
    W = fem.functionspace(msh, [("DG", 0), ("VEM", 2, (2,))])
    part = W.sub(1).sub(1)
    boundary = mesh.exterior_facet_indices(msh.topology)
    g = interpolated(part.collapse()[0], 5.0)
    dofs = fem.locate_dofs_topological(part, 1, boundary)
    if way == "pair":
        dofs = fem.locate_dofs_topological((part, g.function_space), 1, boundary)
    elif way == "geometrical":
        dofs = fem.locate_dofs_geometrical((part, g.function_space), lambda x: x[0] < 1e-12)
    elif way == "constant":
        g = 5.0
    elif way == "whole":
        g = interpolated(W, (0.0, 1.0, 5.0))

    # The equations give p = 1 and u₀ = 2, and only the condition sets u₁.
    (p, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (p * q + ufl.inner(ufl.grad(u), ufl.grad(v)) + u[0] * v[0]) * ufl.dx
    w = LinearProblem(a, (q + 2 * v[0]) * ufl.dx, bcs=[fem.dirichletbc(g, dofs, part)]).solve()
    assert fem.evaluate(w, POINTS) == pytest.approx(np.tile([1, 2, 5], (4, 1)))


@pytest.mark.parallel
def test_a_constant_vector_on_blocks_and_on_a_subspace(comm):
    msh = polygons(comm)
    for V in fem.functionspace(msh, ("VEM", 2, (2,))), fem.functionspace(msh, MIXED).sub(0):
        value = fem.Constant(msh, (0.0, 0.0))
        w = fem.Function(V)
        bc = clamp(V, lambda x: x[0] < 1e-12, value)
        value.value = 3, 4
        bc.set(w.x.array)
        assert fem.evaluate(w, [[0, 0.4], [1, 0.4]]) == pytest.approx(np.array([[3, 4], [0, 0]]))


@pytest.mark.parallel
def test_a_condition_on_the_wrong_subspace_is_refused(comm):
    msh = polygons(comm)
    V = fem.functionspace(msh, ("VEM", 2, (2,)))
    W = fem.functionspace(msh, MIXED)
    left = edges(msh, lambda x: x[0] < 1e-12)
    collapsed = W.sub(0).collapse()[0]

    def dofs(space):
        return fem.locate_dofs_topological(space, 1, left)

    for value, located, space in [
        (0.0, dofs(V.sub(0)), V.sub(1)),
        (0.0, np.array(dofs(V.sub(0))), V.sub(1)),
        (0.0, dofs(V), V.sub(0)),
        ((0.0, 0.0), dofs(V.sub(0)), V),
        ((0.0, 0.0), dofs(collapsed), W.sub(0)),
        (0.0, dofs(W.sub(0)), W.sub(1)),
    ]:
        with pytest.raises(FormError, match="another space or subspace"):
            fem.dirichletbc(value, located, space)
    with pytest.raises(FormError, match=r"shape \(\), but the space has shape \(2,\)"):
        fem.dirichletbc(0.0, dofs(V), V)
    with pytest.raises(FormError, match="collapses to"):
        fem.dirichletbc(fem.Function(collapsed), dofs(W.sub(2)), W.sub(2))

    a = ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx
    bc = fem.dirichletbc(fem.Function(collapsed), dofs(collapsed))
    with pytest.raises(FormError, match=r"W\.sub\(0\)"):
        LinearProblem(a, ufl.TestFunction(W)[0] * ufl.dx, bcs=[bc])
    u, v = ufl.TrialFunction(W.sub(1)), ufl.TestFunction(W.sub(1))
    with pytest.raises(FormError, match="subspace"):
        LinearProblem(u * v * ufl.dx, v * ufl.dx)


@pytest.mark.parallel
def test_mismatched_shapes_are_named(comm):
    u = fem.Function(fem.functionspace(polygons(comm), ("VEM", 1, (3,))))
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    with pytest.raises(FormError, match=r"shape \(2,\).*\(3,\)"):
        u.interpolate(x)
    with pytest.raises(ValueError, match=r"must return reals of shape \(3, "):
        u.interpolate(lambda x: x[:2])
    with pytest.raises(FormError, match=r"shape \(2,\).*\(3,\)"):
        fem.errornorm(u, x)
    with pytest.raises(IndexError, match="3 subspaces"):
        u.sub(3)


def test_meshes_spaces_and_functions_describe_themselves():
    msh = mesh.create_cubed_sphere(MPI.COMM_SELF, 2)
    assert repr(msh) == "<Mesh 'mesh': 12 cells of 5 sides, 20 vertices, on a surface of 6 charts>"
    W = fem.functionspace(msh, [("VEM", 1, (3,)), ("DG", 0)])
    u = fem.Function(W, name="flow")
    space = """<FunctionSpace [("VEM", 1, (3,)), ("DG", 0)] on 'mesh': 72 dofs>"""
    assert repr(W) == space
    assert repr(u) == f"<Function 'flow' in {space}>"
    assert "part [1] of a space with 72 dofs" in repr(W.sub(1))
    assert len({u, fem.Function(W, name="flow")}) == 2
