"""PETSc's side of `la`."""

from typing import TYPE_CHECKING

from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.porting.advice import advise_on_missing_names


def create_vector_wrap(x: Vector) -> PETSc.Vec:
    """The same as `x.petsc_vec`."""
    return x.petsc_vec


def _ghost_update(x: PETSc.Vec, insert_mode: int, scatter_mode: int) -> None:
    """`x.ghostUpdate`, for a nest too. DOLFINx's demos call it by this name."""
    for part in x.getNestSubVecs() if x.getType() == "nest" else [x]:
        part.ghostUpdate(insert_mode, scatter_mode)


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
