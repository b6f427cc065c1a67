"""Problems and meshes are freed, and solving again and again leaks nothing."""

import ctypes
import gc
import os
import weakref

import pytest
import ufl
from petsc_log import logged
from problems import KINDS, posed, solved
from support import boundary_condition, interpolated, mass, stiffness
from systems import plane_stokes
from ufl import dx, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, estimate

needs_linux = pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="it reads /proc")


def resident_megabytes():
    """The megabytes in use, after the C library has returned the free memory that it holds."""
    libc = ctypes.CDLL(None)
    if hasattr(libc, "malloc_trim"):
        libc.malloc_trim(0)
    with open("/proc/self/statm") as file:
        resident_pages = int(file.read().split()[1])
    return resident_pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def growth(sizes):
    """How far the last few sizes all exceed the first few."""
    return min(sizes[-4:]) - max(sizes[:6])


def assert_no_object_is_left(comm, kind, is_new, n):
    """PETSc must destroy at least as many objects as it creates, of every class."""
    solve = solving_again(comm, kind, is_new, n)
    gc.collect()

    # A mesh keeps its last dozen compiled forms, and their functions' vectors.
    warm_ups = 13 if is_new else 4
    for _ in range(warm_ups):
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
    assert_no_object_is_left(comm, kind, is_new, n=4)


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("jacobi", marks=pytest.mark.parallel(2)),
        pytest.param("stokes", marks=pytest.mark.parallel(2)),
        "linear",
        "nonlinear",
        "transient",
        "floating",
    ],
)
def test_multigrid_leaves_no_object_behind(comm, kind, always_multigrid):
    assert_no_object_is_left(comm, kind, is_new=True, n=10)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("is_new", [False, True])
def test_two_ranks_to_a_subdomain_leave_no_object_behind(comm, is_new):
    assert_no_object_is_left(comm, "jacobi", is_new, n=4)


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
    assert growth(sizes) < 5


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
    assert growth(sizes) < 5


def solving_again(comm, kind, is_new, n):
    """A function that changes the matrix and solves. If `is_new`, it poses a new problem first."""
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
            _, solve = posed("linear", *plane_stokes(V.mesh, viscosity=kappa))
        elif kind == "floating":
            _, solve = posed("linear", a, ufl.TestFunction(V).dx(0) * dx)
        else:
            _, solve = posed(kind, a, L, bcs)
        return solve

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
@pytest.mark.parametrize("kind", [*KINDS, "blocks", "eigen", "estimate"])
def test_a_dropped_mesh_is_freed(comm, kind):
    if kind == "eigen":
        pytest.importorskip("slepc4py")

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
        elif kind == "jacobi":  # This problem refuses dS.
            solved(kind, stiffness(V), f * v * dx, bcs)
        else:
            solved(kind, stiffness(V), L, bcs)
        return weakref.ref(msh)

    dropped = use()
    for _ in range(2):  # PETSc's objects are freed when all ranks have dropped them.
        gc.collect()
        fem.petsc.create_vector(fem.functionspace(mesh.create_unit_square(comm, 1, 1), ("VEM", 1)))
    assert dropped() is None
