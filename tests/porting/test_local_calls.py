"""What is local in DOLFINx is local here, so ranks may hold different Dirichlet conditions."""

import numpy as np
import pytest
import ufl
from problems import KINDS, solved
from pytest import approx
from support import integral, interpolated, mass, stiffness

from vem_petsc import FormError, fem, mesh, plot
from vem_petsc.fem import petsc

pytestmark = pytest.mark.parallel


def at(x0, y0):
    return lambda x: np.hypot(x[0] - x0, x[1] - y0) < 1e-9


def where_needed(value, V, marker):
    """A list with the condition on the ranks that have marked dofs, and empty on the others."""
    dofs = fem.locate_dofs_geometrical(V, marker)
    return [fem.dirichletbc(value, dofs, V)] if len(dofs) else []


def no_load(V):
    return fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V) * ufl.dx


@pytest.mark.parametrize("element", [("VEM", 3), ("VEM-RT", 2), ("VEM-N", 2), ("DG", 1)])
def test_one_rank_makes_the_local_calls_alone(comm, element):
    msh = mesh.create_unit_square(comm, 2, 2)
    V = fem.functionspace(msh, element)
    if comm.rank == comm.size - 1:
        edges = mesh.exterior_facet_indices(msh.topology)
        mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[0] < 2), 1)
        dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 2)
        assert len(dofs) == len(V.tabulate_dof_coordinates())
        assert set(fem.locate_dofs_topological(V, 1, edges, remote=False)) <= set(dofs)
        fem.dirichletbc(np.ones(V.value_shape), dofs, V).set(np.zeros(len(dofs)))
        plot.vtk_mesh(msh if V.value_shape else V)
    assert comm.allreduce(1) == comm.size  # This would hang if a call above had communicated.


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_rank_with_the_corner_has_a_condition(comm, kind):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("VEM", 2))
    u = solved(kind, stiffness(V), no_load(V), where_needed(5.0, V, at(0, 0)))
    assert u.x.array == approx(5, rel=1e-5)


@pytest.mark.parallel(2, 3, 8)
def test_conditions_that_differ_by_rank_serve_for_assembly_blocks_and_estimates(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("VEM", 1))
    g = interpolated(V, lambda x: x[0] ** 2)
    sides = [lambda x: x[0] == 0, lambda x: x[0] == 1]
    side_dofs = [fem.locate_dofs_geometrical(V, side) for side in sides]
    bcs = [fem.dirichletbc(g, dofs) for dofs in side_dofs if len(dofs)]
    problem = petsc.LinearProblem(stiffness(V), no_load(V))
    problem.bcs = bcs
    u = problem.solve()
    assert fem.errornorm(u, ufl.SpatialCoordinate(V.mesh)[0]) < 1e-9
    assert petsc.estimate(problem).x.array == approx(0, abs=1e-8)

    b = petsc.assemble_vector(no_load(V))
    petsc.apply_lifting(b, [stiffness(V)], [bcs])
    b.ghostUpdate(addv=True, mode=True)
    petsc.set_bc(b, bcs)
    assert (petsc.assemble_matrix(stiffness(V), bcs=bcs) * u.x.petsc_vec - b).norm() < 1e-8

    W = V.clone()
    a = [[stiffness(V), None], [None, mass(W)]]
    first_block, _ = petsc.LinearProblem(a, [no_load(V), no_load(W)], bcs=bcs).solve()
    assert first_block.x.array == approx(u.x.array, abs=1e-8)


@pytest.mark.parallel(2, 3, 8)
def test_a_ghost_that_one_rank_lists_is_fixed_or_refused(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("VEM", 1))
    index_map = V.dofmap.index_map
    ghosts = np.arange(index_map.size_local, len(index_map))
    listed = ghosts[:1] if comm.size > 1 else [0]
    u = solved("linear", stiffness(V), no_load(V), [fem.dirichletbc(5.0, listed, V)])
    assert u.x.array == approx(5)
    if comm.size > 1:
        bcs = [fem.dirichletbc(5.0, listed, V)] if len(listed) else []
        with pytest.raises(FormError, match="the rank that owns that dof has no condition"):
            petsc.assemble_matrix(stiffness(V), bcs=bcs)


def test_pairs_of_dofs_may_be_one_array(comm):
    msh = mesh.create_unit_square(comm, 6, 6)
    W = fem.functionspace(msh, [("VEM", 1), ("VEM", 2, (2,))])
    V = W.sub(1).collapse()[0]
    g = interpolated(V, (1.0, 2.0))
    w = fem.Function(W)
    walls = [mesh.locate_entities_boundary(msh, 1, lambda x, y=y: x[1] == y) for y in (0, 1)]
    dofs = np.hstack([fem.locate_dofs_topological((W.sub(1), V), 1, wall) for wall in walls])
    fem.dirichletbc(g, dofs, W.sub(1)).set(w.x.array)
    # The two walls have 26 nodes, and at each the components add up to 3.
    assert comm.allreduce(w.x.array[: W.dofmap.index_map.size_local].sum()) == 26 * 3


@pytest.mark.parametrize("element", [("VEM", 2), ("VEM-RT", 2)])
def test_a_dof_on_a_seam_is_found_at_each_of_its_places(comm, element):
    square = mesh.create_unit_square(comm, 4, 4, mesh.CellType.quadrilateral)
    V = fem.functionspace(mesh.make_periodic(square, [(1, 0), (0, 1)]), element)

    def global_dofs(marker):
        dofs = V.dofmap.index_map.local_to_global(fem.locate_dofs_geometrical(V, marker))
        return set(comm.allreduce(dofs.tolist()))

    assert len(global_dofs(lambda x: x[0] == 0)) == 8
    assert global_dofs(lambda x: x[0] == 0) == global_dofs(lambda x: x[0] == 1)
    if not V.value_shape:
        for corner in (0, 0), (1, 0), (0, 1), (1, 1):
            u = solved("linear", stiffness(V), no_load(V), where_needed(5.0, V, at(*corner)))
            assert integral(u * ufl.dx) == approx(5)
