"""PETSc's options from a dictionary, the command line, a file and the environment."""

import pytest
import ufl
from petsc4py import PETSc
from support import mass, run_python

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem
from vem_petsc.parallel.runtime import split_arguments

PROGRAM = """
from mpi4py import MPI
{first}
import ufl
from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem

V = fem.functionspace(mesh.create_sphere(MPI.COMM_WORLD, 10), ("VEM", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, v * ufl.dx
options = dict(ksp_type="cg", ksp_rtol=0.5, sub_pc_type="lu")
for problem_class in (LinearProblem, JacobiProblem):
    problem = problem_class(a, L, petsc_options=options)
    problem.solve()
    print("used", problem.solver.getType(), problem.solver.rtol, problem.solver.max_it, flush=True)
"""


@pytest.mark.parametrize("first", ["", "from petsc4py import PETSc"])
def test_outside_options_beat_the_dictionary_whatever_was_imported_first(tmp_path, first):
    (tmp_path / "program.py").write_text(PROGRAM.format(first=first))
    (tmp_path / "options").write_text("-ksp_rtol 1e-7\n")
    flags = "-ksp_type bcgs -options_file options --ours 3 -ksp_monitor -sub_pc_type jacobi"
    flags += " -sub_ksp_view -log_view -options_left -misspelt_option"
    environment = {"PETSC_OPTIONS": "-ksp_max_it 77 -ksp_type gmres"}
    output = run_python("program.py", *flags.split(), cwd=tmp_path, env=environment)

    # The type comes from the command line, rtol from the file, and max_it from the environment.
    assert output.count("used bcgs 1e-07 77") == 2
    for text in ("KSP Residual norm", "type: jacobi", "Assembly:", "Interface iteration:"):
        assert text in output
    assert "There is one unused database option" in output
    assert "name:-misspelt_option" in output


@pytest.mark.parallel
def test_a_dictionary_stays_with_its_problem(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("VEM", 1))
    forms = (mass(V), ufl.TestFunction(V) * ufl.dx)
    before = PETSc.Options().getAll()
    first = LinearProblem(*forms, petsc_options={"ksp_type": "bcgs", "pc_type": "jacobi"})
    second = LinearProblem(*forms)
    for problem in (first, second):
        problem.solve()

    assert (first.solver.getType(), first.solver.pc.getType()) == ("bcgs", "jacobi")
    assert second.solver.getType() == "cg"
    assert second.solver.pc.getType() in ("lu", "redundant")
    assert PETSc.Options().getAll() == before


def test_the_command_line_is_split_between_petsc_and_the_script():
    line = "--order 1 2 -ksp_rtol 1e-8 -h -eps_target -1.5 -ksp_view --levels 2 -q"
    for_petsc, for_script = map(" ".join, split_arguments(line.split()))
    assert for_petsc == "-ksp_rtol 1e-8 -eps_target -1.5 -ksp_view"
    assert for_script == "--order 1 2 -h --levels 2 -q"
