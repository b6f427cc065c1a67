"""Pictures of functions without a display, and arrays for PyVista."""

from vem_petsc.plot.pictures import draw, save, vtk_mesh

__all__ = ["draw", "save", "vtk_mesh"]
