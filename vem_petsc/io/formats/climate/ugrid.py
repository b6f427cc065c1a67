"""The UGRID convention, in which the attributes of a *topology* variable name the mesh's variables.

    cf_role                 "mesh_topology".
    topology_dimension      2.
    node_coordinates        The names of the coordinates: angles, lengths, or both.
    face_node_connectivity  The name of a padded table (cells, most corners).
    face_dimension          The dimension of the cells. If it is the table's second dimension, the
                            table is transposed.

Points are counted from the table's attribute `start_index`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, volume_mesh
from vem_petsc.io.formats.climate import cells
from vem_petsc.io.formats.climate.variables import with_variables
from vem_petsc.io.parsing.limits import check_cells
from vem_petsc.io.parsing.netcdf import attribute, read_floats
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

_PROSE_ATTRIBUTES = ("long_name", "comment", "description")  # Their words name no variables.


def find_topology(file: Dataset) -> Variable | None:
    """The topology variable of the first two-dimensional mesh, if there is one."""
    topologies = file.get_variables_by_attributes(cf_role="mesh_topology")
    for topology in topologies:
        if attribute(topology, "face_node_connectivity") and _dimension(topology) == 2:
            return topology
    if any(_dimension(topology) == 3 for topology in topologies):
        raise volume_mesh("its topology_dimension is 3")
    return None


def _dimension(topology: Variable) -> int:
    return int(attribute(topology, "topology_dimension", 2))


def read(file: Dataset, topology: Variable) -> FileMesh:
    """The mesh that a topology variable of an open file describes."""
    axes = [cells.required(file, name) for name in attribute(topology, "node_coordinates").split()]
    connectivity = cells.required(file, attribute(topology, "face_node_connectivity").strip())
    if len(axes) < 2 or connectivity.ndim != 2:
        raise MeshError("a mesh needs two node_coordinates, and a table of the nodes of its faces.")

    cell_dimension = attribute(topology, "face_dimension", connectivity.dimensions[0])
    cell_axis = 1 if connectivity.dimensions[1] == cell_dimension else 0
    check_cells(connectivity.shape[cell_axis])
    table = np.moveaxis(read_floats(connectivity), cell_axis, 0)

    # UGRID counts from 0 by default. But an index equal to the number of points implies base 1.
    num_points = len(axes[0])
    default_base = 1 if (table == num_points).any() else 0
    base = int(attribute(connectivity, "start_index", default_base))

    is_corner = cells.is_corner(table, base)
    points, radius = _points(axes, cells.stated_radius(file, topology))
    mesh = cells.polygons(points, is_corner.sum(axis=1), table[is_corner], base, radius)

    mesh_variables = _names_in_attributes(topology)
    names = [name for name in file.variables if name not in mesh_variables]
    return with_variables(mesh, file, names, axes[0].dimensions[0], cell_dimension)


def _names_in_attributes(topology: Variable) -> set[str]:
    """The variables that a topology refers to. They make up the mesh, and are not data on it."""
    names: set[str] = set()
    for key in topology.ncattrs():
        if key not in _PROSE_ATTRIBUTES:
            names.update(str(topology.getncattr(key)).split())
    return names


def _points(axes: list[Variable], stated_radius: float | None) -> tuple[Array, float | None]:
    """The points, and the radius of their sphere if they lie on one.

    Map coordinates are preferred to longitude and latitude, since a model that gives both has
    computed on the map.
    """
    longitudes = [axis for axis in axes if _is_angle(axis, "lon", "east")]
    latitudes = [axis for axis in axes if _is_angle(axis, "lat", "north")]
    lengths = list(axes)
    if longitudes and latitudes:
        angle_names = {axis.name for axis in (*longitudes, *latitudes)}
        lengths = [axis for axis in axes if axis.name not in angle_names]

    if len(lengths) < 2:
        radius = stated_radius or 1.0
        longitude = cells.in_degrees(longitudes[0])
        latitude = cells.in_degrees(latitudes[0])
        return radius * cells.on_unit_sphere(longitude, latitude), radius

    if _is_y(lengths[0]) and not _is_y(lengths[1]):
        lengths[0], lengths[1] = lengths[1], lengths[0]
    points = np.stack([read_floats(axis) for axis in lengths], axis=1)
    return points, cells.sphere_radius(points, stated_radius)


def _is_y(axis: Variable) -> bool:
    """Whether a coordinate has a standard name such as projection_y_coordinate."""
    return "_y_" in attribute(axis, "standard_name")


def _is_angle(axis: Variable, abbreviation: str, direction: str) -> bool:
    """Whether a coordinate is a longitude ("lon", "east"), or a latitude ("lat", "north")."""
    standard_name = attribute(axis, "standard_name").removeprefix("grid_")
    if standard_name.startswith(abbreviation):
        return True

    units = cells.units_of(axis)
    if units.startswith(cells.ANGLE_UNITS) and abbreviation in axis.name.lower():
        return True

    # The units may be spelled like degrees_east, degree_e or degreese.
    stated_direction = units.removeprefix("degree").lstrip("s_ ")
    return stated_direction in (direction, direction[0])
