"""Vectors of owned values and ghosts, without PETSc's interface."""

from typing import TYPE_CHECKING

from vem_petsc.la import petsc as petsc
from vem_petsc.la.ghosted import InsertMode, Vector
from vem_petsc.la.operations import Norm, is_orthonormal, norm, orthonormalize, vector
from vem_petsc.porting.advice import advise_on_missing_names

__all__ = ["InsertMode", "Norm", "Vector", "is_orthonormal", "norm", "orthonormalize", "vector"]


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
