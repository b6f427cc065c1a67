"""Lists of forms, as in DOLFINx, and `-pc_type fieldsplit`."""

import numpy as np
import pytest
import ufl
from support import boundary_condition, difference, integral, interpolated, needs_mumps
from systems import clamp, hooke, plane_flow, plane_stokes, polygons
from ufl import div, dot, dx, grad, inner

from vem_petsc import FormError, fem
from vem_petsc.fem import petsc
from vem_petsc.fem.petsc import (
    EigenProblem,
    JacobiProblem,
    LinearProblem,
    NonlinearProblem,
    TransientProblem,
)
from vem_petsc.parallel.runtime import PETSc

pytestmark = pytest.mark.parallel(2, 3)

SCHUR = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
}


class Stokes:
    """One flow by blocks, and its solution in a mixed space."""

    def __init__(self, comm, is_joined=False):
        msh = polygons(comm)
        V = fem.functionspace(msh, ("VEM", 2, (2,)))
        Q = fem.functionspace(msh, ("DG", 1))
        self.spaces = [V, Q]
        if is_joined:
            W = ufl.MixedFunctionSpace(V, Q)
            (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        else:
            u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
        U, P = plane_flow(msh)
        viscous = inner(grad(u), grad(v)) * dx
        self.a = [[viscous, -p * div(v) * dx], [-q * div(u) * dx, None]]
        self.L = [dot(grad(P) - div(grad(U)), v) * dx, fem.Constant(msh, 0.0) * q * dx]
        self.P = [[viscous, None], [None, p * q * dx]]
        self.bcs = [boundary_condition(V, U)]
        a, L, bcs = plane_stokes(msh)
        self.expected = [part.collapse() for part in LinearProblem(a, L, bcs=bcs).solve().split()]

    def check(self, solution):
        assert max(map(difference, solution, self.expected)) < 1e-8


@pytest.mark.parametrize("kind", [None, "mpi", "nest"])
def test_lists_give_the_solution_of_the_mixed_space(comm, kind):
    flow = Stokes(comm)
    unknowns = [fem.Function(V) for V in flow.spaces]
    problem = LinearProblem(flow.a, flow.L, bcs=flow.bcs, u=unknowns, kind=kind)
    assert problem.solve() is unknowns
    flow.check(unknowns)
    assert (problem.A.getType() == "nest") == (kind == "nest")


@pytest.mark.parametrize("extract", [ufl.extract_blocks, lambda form: form])
def test_a_mixed_function_space_of_ufl(comm, extract):
    flow = Stokes(comm, is_joined=True)
    a = flow.a[0][0] + flow.a[0][1] + flow.a[1][0]
    L = flow.L[0] + flow.L[1]
    flow.check(LinearProblem(extract(a), extract(L), bcs=flow.bcs).solve())


@pytest.mark.parametrize("has_jacobian", [False, True])
def test_a_list_of_residuals(comm, has_jacobian):
    flow = Stokes(comm)
    unknowns = [fem.Function(V) for V in flow.spaces]
    F = [
        sum(ufl.action(a, w) for a, w in zip(row, unknowns, strict=True) if a is not None) - L
        for row, L in zip(flow.a, flow.L, strict=True)
    ]
    problem = NonlinearProblem(F, unknowns, bcs=flow.bcs, J=flow.a if has_jacobian else None)
    flow.check(problem.solve())


def test_lists_in_time_in_spectra_and_in_subdomains(comm):
    V = fem.functionspace(polygons(comm), ("VEM", 2))
    spaces = [V, V.clone()]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    w = [interpolated(W, 1.0) for W in spaces]
    w_t = [fem.Function(W) for W in spaces]
    tests = [ufl.TestFunction(W) for W in spaces]
    seen = []
    F = [(w_t[0] + w[1]) * tests[0] * dx, (w_t[1] - w[0]) * tests[1] * dx]
    TransientProblem(F, w, w_t).solve(1.0, 0.02, lambda t: seen.append(integral(w[0] * dx)))
    assert seen[24] == pytest.approx(np.cos(0.5) - np.sin(0.5), abs=2e-3)
    assert integral(w[1] * dx) == pytest.approx(np.cos(1) + np.sin(1), abs=2e-3)

    K, M = inner(grad(u), grad(v)) * dx, u * v * dx
    to_second_space = {v: tests[1], u: ufl.TrialFunction(spaces[1])}
    a = [[K + M, None], [None, ufl.replace(K + M, to_second_space)]]
    m = [[M, None], [None, ufl.replace(M, to_second_space)]]
    L = [tests[0] * dx, 2 * tests[1] * dx]
    bcs = [boundary_condition(V, 0.0)]
    held, free = JacobiProblem(a, L, bcs=bcs).solve()
    assert integral(free * dx) == pytest.approx(2)
    assert integral(held * dx) < 0.04
    pytest.importorskip("slepc4py")
    values, modes = EigenProblem(a, m, bcs=bcs).solve(5)
    assert (values - 1) / np.pi**2 == pytest.approx([0, 1, 1, 2, 2], abs=0.02)
    assert [abs(integral(part * dx)) for part in modes[0]] == pytest.approx([0, 1], abs=1e-8)


@pytest.mark.parametrize("kind", [None, "nest"])
def test_assembly_by_hand(comm, kind):
    flow = Stokes(comm)
    a, L = fem.form(flow.a), fem.form(flow.L)
    A = petsc.assemble_matrix(a, bcs=flow.bcs, kind=kind)
    b = petsc.assemble_vector(L, kind=kind)
    A.assemble()
    petsc.apply_lifting(b, a, bcs=fem.bcs_by_block(fem.extract_function_spaces(a, 1), flow.bcs))
    for part in b.getNestSubVecs() if kind else [b]:
        part.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, fem.bcs_by_block(fem.extract_function_spaces(L), flow.bcs))

    x, image = (petsc.create_vector(flow.spaces, kind) for _ in range(2))
    petsc.assign(flow.expected, x)
    A.mult(x, image)
    image.axpy(-1, b)
    assert image.norm() < 1e-7 * b.norm()  # The rest is the flow through the boundary's nodes.
    copies = [fem.Function(V) for V in flow.spaces]
    petsc.assign(x, copies)
    flow.check(copies)


@pytest.mark.parametrize("kind", [None, "nest"])
def test_a_preconditioner_of_the_users_with_named_fields(comm, kind):
    flow = Stokes(comm)
    unknowns = [fem.Function(V, name=name) for V, name in zip(flow.spaces, "up", strict=True)]
    options = {"ksp_type": "minres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    options |= {"fieldsplit_u_0_pc_type": "redundant", "fieldsplit_p_1_pc_type": "jacobi"}
    problem = LinearProblem(
        flow.a, flow.L, bcs=flow.bcs, u=unknowns, P=flow.P, kind=kind, petsc_options=options
    )
    flow.check(problem.solve())
    inner_types = [ksp.pc.getType() for ksp in problem.solver.pc.getFieldSplitSubKSP()]
    assert inner_types == ["redundant", "jacobi"]
    assert problem.solver.getIterationNumber() < 160


def test_splits_that_the_user_sets_by_hand_as_in_dolfinx(comm):
    flow = Stokes(comm)
    options = {"ksp_type": "minres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    problem = LinearProblem(
        flow.a, flow.L, bcs=flow.bcs, P=flow.P, kind="nest", petsc_options=options
    )
    rows = problem.P_mat.getNestISs()[0]
    problem.solver.pc.setFieldSplitIS(("u", rows[0]), ("p", rows[1]))
    flow.check(problem.solve())


@pytest.mark.parametrize("is_linear", [True, False])
def test_fieldsplit_finds_the_parts_of_a_mixed_space(comm, is_linear):
    flow = Stokes(comm)
    a, L, bcs = plane_stokes(flow.spaces[0].mesh)
    w = fem.Function(L.arguments()[0].ufl_function_space())
    if is_linear:
        problem = LinearProblem(a, L, bcs=bcs, u=w, petsc_options=SCHUR)
        ksp = problem.solver
    else:
        problem = NonlinearProblem(ufl.action(a, w) - L, w, bcs=bcs, petsc_options=SCHUR)
        ksp = problem.solver.ksp
    flow.check([part.collapse() for part in problem.solve().split()])
    assert ksp.pc.getType() == "fieldsplit"
    assert ksp.pc.getFieldSplitSubKSP()[1].getOperators()[1].size[0] == 90


@pytest.mark.parametrize(("options", "count"), [({}, 3), ({"0_fields": "0,2", "1_fields": "1"}, 2)])
def test_fieldsplit_in_time_and_with_groups_of_fields(comm, options, count):
    V = fem.functionspace(polygons(comm), [("VEM", 1), ("DG", 0), ("VEM", 2)])
    u, u_t = interpolated(V, ufl.as_vector([1, 2, 3])), fem.Function(V)
    v = ufl.TestFunction(V)
    options = {f"pc_fieldsplit_{name}": value for name, value in options.items()}
    options |= {"pc_type": "fieldsplit", "ts_type": "beuler"}
    problem = TransientProblem(dot(u_t + u, v) * dx, u, u_t, petsc_options=options)
    assert fem.errornorm(problem.solve(1, 1), ufl.as_vector([0.5, 1, 1.5])) < 1e-9
    assert len(problem.solver.snes.ksp.pc.getFieldSplitSubKSP()) == count


@pytest.mark.parametrize(
    "pc", ["fieldsplit", "gamg", pytest.param("lu", marks=needs_mumps), "bjacobi"]
)
def test_petscs_own_methods_take_a_vector(comm, pc):
    V = fem.functionspace(polygons(comm), ("VEM", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = hooke(u, v)
    L = v[1] * dx
    bcs = [clamp(V, lambda x: x[0] < 1e-9)]
    chosen = LinearProblem(a, L, bcs=bcs, petsc_options={"pc_type": pc}).solve()
    assert difference(chosen, LinearProblem(a, L, bcs=bcs).solve()) < 1e-8


def test_faults_in_the_lists_are_named(comm):
    flow = Stokes(comm)
    other = fem.functionspace(flow.spaces[0].mesh, ("VEM", 1))
    with pytest.raises(FormError, match="as lists, or none"):
        LinearProblem(flow.a, flow.L[0])
    with pytest.raises(FormError, match=r"block \[0\] has the wrong spaces"):
        LinearProblem(flow.a, flow.L[::-1])
    with pytest.raises(FormError, match="a list of unknowns"):
        LinearProblem(flow.a, flow.L, u=fem.Function(other))
    with pytest.raises(FormError, match="another space"):
        LinearProblem(flow.a, flow.L, bcs=[boundary_condition(other, 0.0)])
