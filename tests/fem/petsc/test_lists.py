"""Lists of forms, as in DOLFINx, and `-pc_type fieldsplit`."""

import numpy as np
import pytest
import ufl
from support import (
    boundary_condition,
    difference,
    integral,
    interpolated,
    mass,
    needs_mumps,
    stiffness,
)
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
    """The blocks of a Stokes problem, and the solution of the same problem in a mixed space.

    If `is_joined`, the trial and test functions are those of a `ufl.MixedFunctionSpace`.
    """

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
        mixed_solution = LinearProblem(a, L, bcs=bcs).solve()
        self.expected = [part.collapse() for part in mixed_solution.split()]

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
    u, p = unknowns
    (viscous, gradient), (divergence, _) = flow.a
    F = [
        ufl.action(viscous, u) + ufl.action(gradient, p) - flow.L[0],
        ufl.action(divergence, u) - flow.L[1],
    ]
    problem = NonlinearProblem(F, unknowns, bcs=flow.bcs, J=flow.a if has_jacobian else None)
    flow.check(problem.solve())


def two_equal_spaces(comm):
    V = fem.functionspace(polygons(comm), ("VEM", 2))
    return [V, V.clone()]


def diagonal(first, second):
    return [[first, None], [None, second]]


def test_a_transient_problem_takes_lists(comm):
    """The vector (w₀, w₁) starts at (1, 1), and turns at the rate 1."""
    spaces = two_equal_spaces(comm)
    w = [interpolated(V, 1.0) for V in spaces]
    w_t = [fem.Function(V) for V in spaces]
    v, q = map(ufl.TestFunction, spaces)
    F = [(w_t[0] + w[1]) * v * dx, (w_t[1] - w[0]) * q * dx]

    history = []
    TransientProblem(F, w, w_t).solve(1.0, 0.02, lambda t: history.append(integral(w[0] * dx)))
    assert history[24] == pytest.approx(np.cos(0.5) - np.sin(0.5), abs=2e-3)
    assert integral(w[1] * dx) == pytest.approx(np.cos(1) + np.sin(1), abs=2e-3)


def test_a_jacobi_problem_takes_lists(comm):
    V, W = two_equal_spaces(comm)
    a = diagonal(stiffness(V) + mass(V), stiffness(W) + mass(W))
    L = [ufl.TestFunction(V) * dx, 2 * ufl.TestFunction(W) * dx]
    held, free = JacobiProblem(a, L, bcs=[boundary_condition(V, 0.0)]).solve()
    assert integral(free * dx) == pytest.approx(2)
    assert integral(held * dx) < 0.04


def test_an_eigenproblem_takes_lists(comm):
    pytest.importorskip("slepc4py")
    V, W = two_equal_spaces(comm)
    a = diagonal(stiffness(V) + mass(V), stiffness(W) + mass(W))
    m = diagonal(mass(V), mass(W))
    values, modes = EigenProblem(a, m, bcs=[boundary_condition(V, 0.0)]).solve(5)
    # The first four are Neumann eigenvalues of the free field, and the last is of the held one.
    assert (values - 1) / np.pi**2 == pytest.approx([0, 1, 1, 2, 2], abs=0.02)
    assert [abs(integral(part * dx)) for part in modes[0]] == pytest.approx([0, 1], abs=1e-8)


@pytest.mark.parametrize("kind", [None, "nest"])
def test_assembly_by_hand(comm, kind):
    flow = Stokes(comm)
    a = fem.form(flow.a)
    L = fem.form(flow.L)
    A = petsc.assemble_matrix(a, bcs=flow.bcs, kind=kind)
    b = petsc.assemble_vector(L, kind=kind)
    A.assemble()
    petsc.apply_lifting(b, a, bcs=fem.bcs_by_block(fem.extract_function_spaces(a, 1), flow.bcs))
    parts = b.getNestSubVecs() if kind == "nest" else [b]
    for part in parts:
        part.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, fem.bcs_by_block(fem.extract_function_spaces(L), flow.bcs))

    x = petsc.create_vector(flow.spaces, kind)
    image = petsc.create_vector(flow.spaces, kind)
    petsc.assign(flow.expected, x)
    A.mult(x, image)
    image.axpy(-1, b)
    # A small residual remains, since the interpolated boundary values have a net flux.
    assert image.norm() < 1e-7 * b.norm()

    copies = [fem.Function(V) for V in flow.spaces]
    petsc.assign(x, copies)
    flow.check(copies)


@pytest.mark.parametrize("kind", [None, "nest"])
def test_a_preconditioning_form_and_options_for_named_fields(comm, kind):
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
    _, pressure_solver = ksp.pc.getFieldSplitSubKSP()
    _, schur_preconditioner = pressure_solver.getOperators()
    assert schur_preconditioner.size[0] == 30 * 3  # Each of 30 cells has 3 pressure dofs.


@pytest.mark.parametrize(("options", "count"), [({}, 3), ({"0_fields": "0,2", "1_fields": "1"}, 2)])
def test_fieldsplit_in_time_and_with_groups_of_fields(comm, options, count):
    V = fem.functionspace(polygons(comm), [("VEM", 1), ("DG", 0), ("VEM", 2)])
    u = interpolated(V, ufl.as_vector([1, 2, 3]))
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    options = {f"pc_fieldsplit_{name}": value for name, value in options.items()}
    options |= {"pc_type": "fieldsplit", "ts_type": "beuler"}
    problem = TransientProblem(dot(u_t + u, v) * dx, u, u_t, petsc_options=options)
    # One step of backward Euler halves u.
    assert fem.errornorm(problem.solve(1, 1), ufl.as_vector([0.5, 1, 1.5])) < 1e-9
    assert len(problem.solver.snes.ksp.pc.getFieldSplitSubKSP()) == count


@pytest.mark.parametrize(
    "pc", ["fieldsplit", "gamg", pytest.param("lu", marks=needs_mumps), "bjacobi"]
)
def test_the_preconditioners_of_petsc_work_for_a_vector_field(comm, pc):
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
