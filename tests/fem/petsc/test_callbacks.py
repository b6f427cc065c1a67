"""A callback may solve another problem, and a solve may be interrupted and resumed."""

import signal

import pytest
import ufl
from petsc4py import PETSc
from problems import solved
from support import difference, interpolated, mass, needs_dirk, stiffness
from ufl import dx, grad, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import TransientProblem


def heat(comm, **options):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("VEM", 2))
    u = interpolated(V, lambda x: x[0] ** 2)
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    return TransientProblem((u_t * v + inner(grad(u), grad(v))) * dx, u, u_t, **options)


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C. The handler is set since a background job ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parallel
@pytest.mark.parametrize("hook", ["callback", "update"])
@pytest.mark.parametrize("options", [{}, {"ksp_type": "preonly", "pc_type": "jacobi"}], ids=str)
def test_a_problem_inside_a_callback_has_its_own_options(comm, hook, options):
    V = fem.functionspace(mesh.create_unit_square(comm, 34, 34), ("VEM", 2))
    a = stiffness(V) + mass(V)
    L = 10 * ufl.TestFunction(V) * dx
    errors = []

    def inner_solve(_):
        assert not PETSc.Options().hasName("ksp_type")
        if len(errors) < 2:
            errors.append(fem.errornorm(solved("linear", a, L), 10.0))

    problem = heat(comm, petsc_options=options, update=inner_solve if hook == "update" else None)
    problem.solve(2e-3, 1e-3, inner_solve if hook == "callback" else None)
    assert errors == pytest.approx([0, 0], abs=1e-8)
    assert difference(problem.u, heat(comm, petsc_options=options).solve(2e-3, 1e-3)) < 1e-12


@needs_dirk
@pytest.mark.parallel
@pytest.mark.parametrize("hook", ["callback", "update"])
def test_a_problem_can_go_on_after_ctrl_c(comm, ctrl_c, hook):
    times = []

    def interrupt(t):
        if t > 0.025 and not times:
            times.append(t)
            if comm.rank == comm.size - 1:
                ctrl_c()

    problem = heat(comm, update=interrupt if hook == "update" else None)
    with pytest.raises(KeyboardInterrupt):
        problem.solve(0.1, 0.01, interrupt if hook == "callback" else None)
    assert float(problem.time) == pytest.approx(0.03 if hook == "callback" else 0.02)
    assert difference(problem.solve(0.1, 0.01), heat(comm).solve(0.1, 0.01)) < 1e-9


@needs_dirk
def test_a_problem_can_go_on_after_ctrl_c_inside_a_step(comm, ctrl_c):
    problem = heat(comm)
    count = iter(range(100))

    def interrupt_the_tenth_call(*_):
        if next(count) == 9:
            ctrl_c()

    problem.solver.snes.setMonitor(interrupt_the_tenth_call)
    with pytest.raises(KeyboardInterrupt):
        problem.solve(0.1, 0.01)
    assert 0 < float(problem.time) < 0.1
    assert difference(problem.solve(0.1, 0.01), heat(comm).solve(0.1, 0.01)) < 1e-9
