"""Meshes in, results out."""

from typing import TYPE_CHECKING

from vem_petsc.io import gmsh
from vem_petsc.io.checkpoint.file import Checkpoint
from vem_petsc.io.gis.rain.read_rain import read_rain
from vem_petsc.io.gis.rain.series import Rain
from vem_petsc.io.gis.read_raster import read_raster
from vem_petsc.io.gis.ugrid.file import UGRIDFile
from vem_petsc.io.gis.vectors import read_lines, read_outline
from vem_petsc.io.gis.write_raster import write_raster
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
    "Rain",
    "Series",
    "UGRIDFile",
    "VTKFile",
    "VTXMeshPolicy",
    "VTXWriter",
    "XDMFFile",
    "gmsh",
    "read_lines",
    "read_mesh",
    "read_outline",
    "read_rain",
    "read_raster",
    "read_terrain",
    "write_mesh",
    "write_raster",
]


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
