"""Whole programs in new processes: what they print, and that no rank is left waiting."""

import pytest
from support import run_python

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


JACOBI = "_, _, w, v = setting(world); JacobiProblem(w * v * ufl.dx, v * ufl.dx).solve()"


def test_a_job_ends_if_only_some_of_its_ranks_solve_an_eigenproblem():
    pytest.importorskip("slepc4py")
    script = """
comm = world.Split(world.rank == 2)
if world.rank < 2:
    _, _, w, v = setting(comm)
    m = w * v * ufl.dx
    print(EigenProblem(2 * m + w.dx(0) * v.dx(0) * ufl.dx, m).solve(1)[0].round(3))
"""
    output = run_python("-c", START + script, ranks=3, timeout=100)
    assert output.count("[2.]") == 2  # Two ranks print the lowest eigenvalue.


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
    petsc_starts_mpi = """
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
from petsc4py import PETSc
"""
    output = run_python("-c", petsc_starts_mpi + START + JACOBI, ranks=ranks, timeout=100)
    assert "error" not in output.lower()


def test_an_uncaught_error_on_one_rank_ends_the_job():
    script = """
from vem_petsc.parallel import runtime
runtime._LAST_SECONDS = 1
1 / world.rank
setting(world)
"""
    output = run_python("-c", START + script, ranks=2, timeout=100, check=False)
    assert "ZeroDivisionError" in output


@pytest.mark.parametrize("ranks", [1, 3])
def test_ksp_view_shows_the_subdomains(ranks):
    output = run_python("-c", START + JACOBI, "-ksp_view", ranks=ranks, timeout=100)
    assert "Subdomain 1, with Robin data" in output
    assert output.count("KSP Object: (sub_)") >= 4
