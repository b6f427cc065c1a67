"""The unstructured grids of climate and ocean models, which netCDF holds in four conventions."""

from typing import Any

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.climate import esmf, mpas, scrip, ugrid
from vem_petsc.io.raw_mesh import RawMesh


def read(file: Any) -> RawMesh:
    """The cells of an open netCDF file. Those on a sphere come with its radius."""
    if "verticesOnCell" in file.variables:
        return mpas.read(file)
    if (mesh := ugrid.find_mesh(file)) is not None:
        return ugrid.read(file, mesh)
    if "elementConn" in file.variables:
        return esmf.read(file)
    if "grid_corner_lat" in file.variables:
        return scrip.read(file)
    raise MeshError(
        "there is no two-dimensional mesh: UGRID has a variable whose cf_role is mesh_topology, "
        "MPAS has verticesOnCell, ESMF has elementConn, and SCRIP has grid_corner_lat. Grids of "
        "other conventions are not supported; if this file holds results alone, read the grid's."
    )
