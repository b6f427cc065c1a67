"""The model problems in DOLFINx, with Lagrange triangles.

Its mesh has its edges already, and compiling or loading its forms is not timed.
"""

import math

import model
import numpy as np
import shallow_water
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}
_NEWTON = {
    "gamg_": {"ksp_type": "gmres", "pc_type": "gamg"},
    "mumps_": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
}


def create_mesh(dofs, k):
    """A mesh that has about so many unknowns at order k."""
    n = round((math.sqrt(dofs) - 1) / k)
    msh = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    msh.topology.create_connectivity(1, 2)
    msh.topology.create_entity_permutations()
    return msh


def matrix_and_vector(msh, k):
    """The dof map, `assemble_matrix` and `assemble_vector`."""
    result = {}
    A, b, uh = _assemble(msh, k, result)
    model.solve_exactly(A, b, uh)
    return result | _error(uh, k)


def solve(msh, k, forms=model.forms, shape=()):
    """Assemble, and solve with the faster of MUMPS and GAMG."""
    result = {}
    solves = {}
    A, b, uh = _assemble(msh, k, result, forms, shape)
    A.setOption(PETSc.Mat.Option.SPD, True)
    if shape:
        x = uh.function_space.tabulate_dof_coordinates()[:, :2]
        points = PETSc.Vec().createWithArray(x.ravel(), bsize=2, comm=msh.comm)
        A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    ksp = PETSc.KSP().create(msh.comm)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    ksp.pc.setType("gamg")
    with model.timed(solves, "gamg"):
        ksp.solve(b, uh.x.petsc_vec)
    assert ksp.getConvergedReason() > 0
    ksp.destroy()
    with model.timed(solves, "mumps"):
        model.solve_exactly(A, b, uh)
    return {"seconds": result["seconds"] + min(solves.values())} | _error(uh, k)


def system(msh, k):
    """The same for elasticity."""
    return solve(msh, k, model.elasticity, (2,))


def step(msh, k):
    """A time step's vector."""
    w = fem.Function(_space(msh, k)[0])
    w.interpolate(lambda x: model.exact(x[0], x[1], np))
    L = fem.form(model.step(w, k), jit_options=JIT)
    b = petsc.assemble_vector(L)
    return model.time_steps(b, w, lambda: petsc.assemble_vector(b, L))


def water_residual(n, k):
    """The residual of shallow water, on 2 n² triangles."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    w = fem.Function(fem.functionspace(msh, ("DG", k, (3,))))
    w.interpolate(lambda x: shallow_water.initial_state(x, 2))
    F = fem.form(shallow_water.residual(w, k), jit_options=JIT)
    b = petsc.assemble_vector(F)
    return shallow_water.time_residuals(b, w, lambda: petsc.assemble_vector(b, F))


def newton(msh, k):
    """Newton's method from zero, with the faster of MUMPS and GAMG."""
    solves = {}
    V, bcs = _space(msh, k)
    uh = fem.Function(V)
    F = model.residual(uh, k)
    F, J = (fem.form(each, jit_options=JIT) for each in (F, ufl.derivative(F, uh)))
    for name, options in _NEWTON.items():
        uh.x.array[:] = 0
        given = {"petsc_options": options | {"snes_rtol": 1e-10}, "petsc_options_prefix": name}
        with model.timed(solves, name):
            problem = petsc.NonlinearProblem(F, uh, bcs=bcs, J=J, **given)
            problem.solve()
        assert problem.solver.getConvergedReason() > 0
    return {"seconds": min(solves.values())} | _error(uh, k)


def _space(msh, k, shape=()):
    V = fem.functionspace(msh, ("Lagrange", k, shape or None))
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    return V, [fem.dirichletbc(np.zeros(shape), dofs, V)]


def _assemble(msh, k, result, forms=model.forms, shape=()):
    with model.timed(result, "seconds"):
        V, bcs = _space(msh, k, shape)
    a, L = (fem.form(form, jit_options=JIT) for form in forms(V, k))
    with model.timed(result, "seconds"):
        A = petsc.assemble_matrix(a, bcs=bcs)
        b = petsc.assemble_vector(L)
        A.assemble()
        petsc.set_bc(b, bcs)  # The boundary values are zero, so there is nothing to lift.
    return A, b, fem.Function(V)


def _error(uh, k):
    error = uh - model.solution(uh.function_space)
    squared = fem.form(ufl.inner(error, error) * ufl.dx(degree=2 * k + 4))
    return {"error": math.sqrt(fem.assemble_scalar(squared))}
