"""Problems are freed, their options stay their own, and a rank that fails leaves none waiting."""

import ctypes
import gc
import os
import signal
import weakref

import pytest
import ufl
from petsc4py import PETSc
from petsc_log import logged
from problems import KINDS, posed, solved
from support import (
    boundary_condition,
    difference,
    interpolated,
    mass,
    needs_dirk,
    run_python,
    stiffness,
)
from systems import plane_stokes
from ufl import dx, grad, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, TransientProblem, estimate

needs_linux = pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="it reads /proc")


def heat(comm, **options):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("VEM", 2))
    u, u_t = interpolated(V, lambda x: x[0] ** 2), fem.Function(V)
    v = ufl.TestFunction(V)
    return TransientProblem((u_t * v + inner(grad(u), grad(v))) * dx, u, u_t, **options)


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C. The handler is set since a background job ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def resident_megabytes():
    """The megabytes in use, after the C library has returned the free memory that it holds."""
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def assert_no_object_is_left(solve):
    """PETSc must destroy at least as many objects as it creates, of every class."""
    gc.collect()
    for _ in range(13):  # A mesh keeps its last dozen compiled forms, and their functions' vectors.
        solve()
    with logged() as log:
        for _ in range(2):
            solve()
    assert log.calls.total() > 0
    assert dict(log.created - log.destroyed) == {}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("is_new", [False, True])
@pytest.mark.parametrize("kind", [*KINDS, "eigen", "floating"])
def test_a_solve_leaves_no_object_behind(comm, kind, is_new):
    assert_no_object_is_left(solving_again(comm, kind, is_new, n=4))


@pytest.mark.parametrize(
    "kind",
    [
        *(pytest.param(kind, marks=pytest.mark.parallel(2)) for kind in ("jacobi", "stokes")),
        *("linear", "nonlinear", "transient", "floating"),
    ],
)
def test_multigrid_leaves_no_object_behind(comm, kind, always_multigrid):
    assert_no_object_is_left(solving_again(comm, kind, is_new=True, n=10))


@pytest.mark.parallel(3)
@pytest.mark.parametrize("is_new", [False, True])
def test_two_ranks_to_a_subdomain_leave_no_object_behind(comm, is_new):
    assert_no_object_is_left(solving_again(comm, "jacobi", is_new, n=4))


@needs_linux
@pytest.mark.parametrize("is_new", [False, True])
@pytest.mark.parametrize("kind", [*KINDS, "eigen", "floating", "stokes"])
def test_memory_stays_level(comm, kind, is_new):
    """The resident memory shows leaks outside PETSc too. `benchmarks/memory.py` runs longer."""
    solve = solving_again(comm, kind, is_new, n=14)
    sizes = []
    for _ in range(20):
        solve()
        sizes.append(resident_megabytes())
    assert min(sizes[-4:]) - max(sizes[:6]) < 5


@needs_linux
@pytest.mark.parallel(3)
def test_problems_end_with_their_communicator(comm):
    sizes = []
    for _ in range(16):
        part = comm.Split(comm.rank == 2)
        V = fem.functionspace(mesh.create_unit_square(part, 14, 14), ("VEM", 3))
        solved("linear", stiffness(V) + mass(V), ufl.TestFunction(V) * dx)
        del V
        gc.collect()
        part.Free()
        sizes.append(resident_megabytes())
    assert min(sizes[-4:]) - max(sizes[:6]) < 5


def solving_again(comm, kind, is_new, n):
    """A function that changes the matrix and solves, with one problem or always a new one."""
    V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("VEM", 3))
    kappa = fem.Constant(V.mesh, 1.0)
    a = stiffness(V, kappa)
    L = ufl.TestFunction(V) * dx
    bcs = [boundary_condition(V, 0.0)]

    def pose():
        if kind == "eigen":
            pytest.importorskip("slepc4py")
            problem = EigenProblem(a, mass(V), bcs=bcs)
            return lambda: problem.solve(1)
        if kind == "stokes":
            return posed("linear", *plane_stokes(V.mesh, 2, kappa))[1]
        if kind == "floating":
            return posed("linear", a, ufl.TestFunction(V).dx(0) * dx)[1]
        return posed(kind, a, L, bcs)[1]

    solve = pose()

    def solve_again():
        nonlocal solve
        kappa.value = float(kappa) + 1
        if is_new:
            solve = pose()
        solve()

    return solve_again


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
def test_a_dropped_problem_is_freed_at_once(comm, kind):
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("VEM", 1))
    problem, solve = posed(kind, mass(V) + stiffness(V), ufl.TestFunction(V) * dx)
    solve()
    reference = weakref.ref(problem)
    gc.disable()
    try:
        del problem, solve
        assert reference() is None
    finally:
        gc.enable()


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
def test_a_problem_goes_on_after_ctrl_c(comm, ctrl_c, hook):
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
def test_a_problem_goes_on_after_ctrl_c_in_a_residual(comm, ctrl_c):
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


START = """
import ufl
from vem_petsc import fem, io, mesh
from vem_petsc.fem.petsc import EigenProblem, JacobiProblem, TransientProblem
from mpi4py import MPI

def setting(comm):
    V = fem.functionspace(mesh.create_sphere(comm, 12), ("VEM", 1))
    return fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)

world = MPI.COMM_WORLD
"""


def test_an_eigenproblem_that_leaves_out_a_rank_ends():
    pytest.importorskip("slepc4py")
    script = """
comm = world.Split(world.rank == 2)
if world.rank < 2:
    _, _, w, v = setting(comm)
    m = w * v * ufl.dx
    print(EigenProblem(2 * m + w.dx(0) * v.dx(0) * ufl.dx, m).solve(1)[0].round(3))
"""
    assert run_python("-c", START + script, ranks=3, timeout=100).count("[2.]") == 2


def test_a_callback_that_fails_on_one_rank_before_a_collective_ends_the_job(tmp_path):
    script = f"""
from vem_petsc.parallel import collective
collective._GRACE = 1
u, u_t, _, v = setting(world)
file = io.VTKFile(world, {str(tmp_path / "u.pvd")!r}, "w")
def callback(t):
    1 / world.rank
    file.write_function(u, t)
TransientProblem((u_t + u) * v * ufl.dx, u, u_t).solve(1, 0.5, callback)
"""
    output = run_python("-c", START + script, ranks=2, timeout=100, check=False)
    assert "ZeroDivisionError" in output
    assert "in callback" in output


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_job_ends_in_order_if_petsc_has_started_mpi(ranks):
    first = "import mpi4py; mpi4py.rc.initialize = False\nfrom mpi4py import MPI\n"
    script = "_, _, w, v = setting(world); JacobiProblem(w * v * ufl.dx, v * ufl.dx).solve()"
    output = run_python(
        "-c", first + "from petsc4py import PETSc" + START + script, ranks=ranks, timeout=100
    )
    assert "error" not in output.lower()


def test_an_uncaught_error_on_one_rank_ends_the_job():
    output = run_python(
        "-c", START + "1 / world.rank; setting(world)", ranks=2, timeout=100, check=False
    )
    assert "ZeroDivisionError" in output


@pytest.mark.parametrize("ranks", [1, 3])
def test_ksp_view_shows_the_subdomains(ranks):
    script = "_, _, w, v = setting(world); JacobiProblem(w * v * ufl.dx, v * ufl.dx).solve()"
    output = run_python("-c", START + script, "-ksp_view", ranks=ranks, timeout=100)
    assert "Subdomain 1, with Robin data" in output
    assert output.count("KSP Object: (sub_)") >= 4


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [*KINDS, "blocks", "eigen", "estimate"])
def test_a_dropped_mesh_is_freed(comm, kind):
    def use():
        msh = mesh.create_unit_square(comm, 3, 3)
        V = fem.functionspace(msh, ("VEM", 2))
        f = interpolated(V, ufl.SpatialCoordinate(msh)[0])
        v = ufl.TestFunction(V)
        L = fem.Constant(msh, 2.0) * f * v * dx + f("+") * v("-") * ufl.dS
        bcs = [boundary_condition(V, lambda x: x[1])]
        if kind == "eigen":
            EigenProblem(stiffness(V), mass(V), bcs=bcs).solve(1)
        elif kind == "blocks":
            W = fem.functionspace(msh, ("VEM-RT", 1))
            w = ufl.TestFunction(W)
            blocks = [[inner(ufl.TrialFunction(W), w) * dx, None], [None, mass(V)]]
            LinearProblem(blocks, [f * w[0] * dx, L]).solve()
        elif kind == "estimate":
            problem, solve = posed("linear", stiffness(V), L, bcs)
            fem.evaluate(solve(), [[0.5, 0.5]])
            estimate(problem)
        else:
            solved(kind, stiffness(V), f * v * dx if kind == "jacobi" else L, bcs)
        return weakref.ref(msh)

    dropped = use()
    for _ in range(2):  # PETSc's objects are freed when all ranks have dropped them.
        gc.collect()
        fem.petsc.create_vector(fem.functionspace(mesh.create_unit_square(comm, 1, 1), ("VEM", 1)))
    assert dropped() is None
