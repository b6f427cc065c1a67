"""The model problem in DOLFINx, with Lagrange triangles.

Its mesh has its edges already, and compiling or loading its forms is not timed.
"""

import math

import model
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}


def create_mesh(dofs, k):
    """A mesh that has about so many unknowns at order k."""
    n = round((math.sqrt(dofs) - 1) / k)
    msh = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    msh.topology.create_connectivity(1, 2)
    msh.topology.create_entity_permutations()
    return msh


def run(msh, k):
    """Assemble, and solve with MUMPS and with GAMG."""
    result = {}
    with model.timed(result, "assembly"):
        V = fem.functionspace(msh, ("Lagrange", k))
        dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
        bcs = [fem.dirichletbc(0.0, dofs, V)]
    a, L = (fem.form(form, jit_options=JIT) for form in model.forms(V, k))
    with model.timed(result, "assembly"):
        A, b = petsc.assemble_matrix(a, bcs=bcs), petsc.assemble_vector(L)
        A.assemble()
        petsc.set_bc(b, bcs)  # The boundary values are zero, so there is nothing to lift.

    uh = fem.Function(V)
    A.setOption(PETSc.Mat.Option.SPD, True)
    for name, krylov, preconditioner in (("gamg", "cg", "gamg"), ("mumps", "preonly", "cholesky")):
        ksp = PETSc.KSP().create(msh.comm)
        ksp.setOperators(A)
        ksp.setType(krylov)
        ksp.setTolerances(rtol=1e-10)
        ksp.pc.setType(preconditioner)
        ksp.pc.setFactorSolverType("mumps")
        with model.timed(result, name):
            ksp.solve(b, uh.x.petsc_vec)
        assert ksp.getConvergedReason() > 0
        ksp.destroy()
    A.destroy()

    x = ufl.SpatialCoordinate(msh)
    squared = (uh - model.exact(x[0], x[1], ufl)) ** 2 * ufl.dx(degree=2 * k + 4)
    result["error"] = math.sqrt(fem.assemble_scalar(fem.form(squared)))
    result["total"] = result["assembly"] + min(result["mumps"], result["gamg"])
    return result | {"dofs": b.size}
