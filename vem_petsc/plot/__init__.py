"""Pictures of functions without a display, and arrays for PyVista."""

from typing import TYPE_CHECKING

from vem_petsc.plot.pictures import draw, save
from vem_petsc.plot.pyvista_grid import vtk_mesh
from vem_petsc.porting.advice import advise_on_missing_names

__all__ = ["draw", "save", "vtk_mesh"]


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
