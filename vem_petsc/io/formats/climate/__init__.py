"""The unstructured grids of climate and ocean models, which netCDF holds in four conventions.

Each convention has a module. They share `cells` for the geometry, and `variables` for the data.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.formats.climate import esmf, mpas, scrip, ugrid

if TYPE_CHECKING:
    from netCDF4 import Dataset


def read(file: Dataset) -> FileMesh:
    """The mesh in an open netCDF file. A mesh on a sphere comes with the sphere's radius."""
    if "verticesOnCell" in file.variables:
        return mpas.read(file)
    topology = ugrid.find_topology(file)
    if topology is not None:
        return ugrid.read(file, topology)
    if "elementConn" in file.variables:
        return esmf.read(file)
    if "grid_corner_lat" in file.variables:
        return scrip.read(file)
    raise MeshError(
        "there is no two-dimensional mesh: UGRID has a variable whose cf_role is mesh_topology, "
        "MPAS has verticesOnCell, ESMF has elementConn, and SCRIP has grid_corner_lat. Grids of "
        "other conventions are not supported; if this file holds results alone, read the grid's."
    )
