"""Meshes in, results out."""

from vem_petsc.io import gmsh
from vem_petsc.io.checkpoint.file import Checkpoint
from vem_petsc.io.reading import MeshData, read_mesh
from vem_petsc.io.series import Series
from vem_petsc.io.terrain import read_terrain
from vem_petsc.io.vtk import VTKFile
from vem_petsc.io.writing import write_mesh
from vem_petsc.io.xdmf.file import XDMFFile

__all__ = [
    "Checkpoint",
    "MeshData",
    "Series",
    "VTKFile",
    "XDMFFile",
    "gmsh",
    "read_mesh",
    "read_terrain",
    "write_mesh",
]
