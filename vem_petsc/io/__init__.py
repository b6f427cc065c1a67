"""Meshes in, results out."""

from vem_petsc.io.terrain import read_terrain
from vem_petsc.io.vtk import VTKFile
from vem_petsc.io.writing import write_mesh

__all__ = ["VTKFile", "read_terrain", "write_mesh"]
