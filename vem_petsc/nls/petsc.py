"""Stands for DOLFINx's `NewtonSolver`, so that a script can import it and get advice."""

from typing import TYPE_CHECKING

from vem_petsc.porting.advice import advise_on_missing_names

if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
