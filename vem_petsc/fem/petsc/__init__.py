"""The problem classes and their solvers. This module also exports assembly into PETSc's types."""

from typing import TYPE_CHECKING

from vem_petsc.fem.assembly.interpolation_matrices import discrete_gradient, interpolation_matrix
from vem_petsc.fem.assembly.petsc import (
    apply_lifting,
    assemble_matrix,
    assemble_vector,
    assign,
    create_matrix,
    create_vector,
    set_bc,
)
from vem_petsc.fem.petsc.adaptivity.estimation import estimate
from vem_petsc.fem.petsc.adaptivity.loop import adapt
from vem_petsc.fem.petsc.problems.eigen import EigenProblem
from vem_petsc.fem.petsc.problems.jacobi import JacobiProblem
from vem_petsc.fem.petsc.problems.linear import LinearProblem
from vem_petsc.fem.petsc.problems.nonlinear import NonlinearProblem
from vem_petsc.fem.petsc.problems.transient import TransientProblem
from vem_petsc.porting.advice import advise_on_missing_names

__all__ = [
    "EigenProblem",
    "JacobiProblem",
    "LinearProblem",
    "NonlinearProblem",
    "TransientProblem",
    "adapt",
    "apply_lifting",
    "assemble_matrix",
    "assemble_vector",
    "assign",
    "create_matrix",
    "create_vector",
    "discrete_gradient",
    "estimate",
    "interpolation_matrix",
    "set_bc",
]


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
