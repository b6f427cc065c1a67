"""Assembly into PETSc's matrices and vectors, and the problems that PETSc solves."""

from vem_petsc.fem.petsc.assembly import (
    apply_lifting,
    assemble_matrix,
    assemble_vector,
    create_matrix,
    create_vector,
    set_bc,
)
from vem_petsc.fem.petsc.eigen import EigenProblem
from vem_petsc.fem.petsc.jacobi import JacobiProblem
from vem_petsc.fem.petsc.linear import LinearProblem
from vem_petsc.fem.petsc.nonlinear import NonlinearProblem
from vem_petsc.fem.petsc.transient import TransientProblem

__all__ = [
    "EigenProblem",
    "JacobiProblem",
    "LinearProblem",
    "NonlinearProblem",
    "TransientProblem",
    "apply_lifting",
    "assemble_matrix",
    "assemble_vector",
    "create_matrix",
    "create_vector",
    "set_bc",
]
