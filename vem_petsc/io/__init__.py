"""Meshes in, results out."""

from typing import TYPE_CHECKING

from vem_petsc.io import gmsh
from vem_petsc.io.checkpoint.file import Checkpoint
from vem_petsc.io.reading.read_mesh import MeshData, read_mesh
from vem_petsc.io.reading.series import Series
from vem_petsc.io.terrain.read_terrain import read_terrain
from vem_petsc.io.writing.vtk_file import VTKFile
from vem_petsc.io.writing.vtx_writer import VTXMeshPolicy, VTXWriter
from vem_petsc.io.writing.write_mesh import write_mesh
from vem_petsc.io.xdmf_file import XDMFFile
from vem_petsc.porting.advice import advise_on_missing_names

__all__ = [
    "Checkpoint",
    "MeshData",
    "Series",
    "VTKFile",
    "VTXMeshPolicy",
    "VTXWriter",
    "XDMFFile",
    "gmsh",
    "read_mesh",
    "read_terrain",
    "write_mesh",
]


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
