"""The UGRID convention: a variable whose attributes name those that make the mesh."""

from typing import Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.climate import cells
from vem_petsc.io.formats.climate.variables import with_arrays
from vem_petsc.io.parsing.limits import check_cells
from vem_petsc.io.parsing.netcdf import attribute, reals
from vem_petsc.io.raw_mesh import RawMesh, before_padding, volume_mesh
from vem_petsc.utilities.arrays import Array

_PROSE = "long_name", "comment", "description"  # Attributes whose words name no variables.


def find_mesh(file: Any) -> Any:
    """The variable of the first mesh that has faces, or None."""
    meshes = file.get_variables_by_attributes(cf_role="mesh_topology")
    for mesh in meshes:
        if attribute(mesh, "face_node_connectivity") and _dimension(mesh) == 2:
            return mesh
    if any(_dimension(mesh) == 3 for mesh in meshes):
        raise volume_mesh("its topology_dimension is 3")
    return None


def _dimension(mesh: Any) -> int:
    return int(attribute(mesh, "topology_dimension", 2))


def read(file: Any, mesh: Any) -> RawMesh:
    """The cells of one of an open file's meshes."""
    axes = [cells.needed(file, name) for name in attribute(mesh, "node_coordinates").split()]
    lists = cells.needed(file, mesh.face_node_connectivity.strip())
    if len(axes) < 2 or lists.ndim != 2:
        raise MeshError("a mesh needs two node_coordinates, and a table of the nodes of its faces.")
    faces = attribute(mesh, "face_dimension", lists.dimensions[0])
    is_transposed = lists.dimensions[1] == faces
    check_cells(lists.shape[is_transposed])
    table = reals(lists).T if is_transposed else reals(lists)
    # start_index is 0 by default, but a file that then names a point too many counts from 1.
    base = int(attribute(lists, "start_index", (table == len(axes[0])).any()))
    is_padding = ~(table >= base)
    is_padding[:, 1:] |= table[:, 1:] == table[:, :-1]
    is_node = before_padding(is_padding)
    points, radius = _points(axes, cells.stated_radius(file, mesh))
    elements = cells.polygons(points, is_node.sum(axis=1), table[is_node], base, radius)

    # The variables that the mesh's attributes name are its structure, and not data on it.
    keys = (key for key in mesh.ncattrs() if key not in _PROSE)
    structure = {name for key in keys for name in str(mesh.getncattr(key)).split()}
    names = [name for name in file.variables if name not in structure]
    return with_arrays(elements, file, names, axes[0].dimensions[0], faces)


def _points(axes: list[Any], radius: float | None) -> tuple[Array, float | None]:
    """The points, and the radius of their sphere if they lie on one.

    A model that gives map coordinates beside longitude and latitude has computed on the map.
    """
    longitudes = [axis for axis in axes if _is_angle(axis, "lon", "east")]
    latitudes = [axis for axis in axes if _is_angle(axis, "lat", "north")]
    angles = {axis.name for axis in (*longitudes, *latitudes)} if longitudes and latitudes else ()
    lengths = [axis for axis in axes if axis.name not in angles]
    if len(lengths) < 2:
        radius = radius or 1.0
        degrees = cells.in_degrees(longitudes[0]), cells.in_degrees(latitudes[0])
        return radius * cells.directions(*degrees), radius
    lengths[:2] = sorted(lengths[:2], key=lambda axis: "_y_" in attribute(axis, "standard_name"))
    points = np.stack([reals(axis) for axis in lengths], axis=1)
    return points, cells.radius_of(points, radius)


def _is_angle(axis: Any, start: str, direction: str) -> bool:
    """Whether a coordinate is a longitude, or a latitude, by its name or its units."""
    units = cells.units_of(axis)
    return (
        attribute(axis, "standard_name").removeprefix("grid_").startswith(start)
        or (units.startswith(("deg", "rad")) and start in axis.name.lower())
        or units.removeprefix("degree").lstrip("s_ ") in (direction, direction[0])
    )
