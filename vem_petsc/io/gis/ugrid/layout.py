"""A mesh and its fields in the terms of UGRID, which calls vertices *nodes* and cells *faces*."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.climate.cells import sphere_radius
from vem_petsc.io.formats.vtk.grids import Grid
from vem_petsc.io.gis.bands import entry_names
from vem_petsc.io.gis.maps import CRSLike, georeference, import_pyproj, is_geographic
from vem_petsc.surface.spline import Georeference
from vem_petsc.utilities.arrays import Array, rows_of

if TYPE_CHECKING:
    from netCDF4 import Dataset

TOPOLOGY = "mesh2d"
DIMENSIONS = {"node": "mesh2d_nNodes", "face": "mesh2d_nFaces"}
_FACE_NODES = "mesh2d_face_nodes"
_GRID_MAPPING = "mesh2d_crs"
_NO_NODE = -1

_Attributes = dict[str, object]
_LONGITUDE: _Attributes = {"standard_name": "longitude", "units": "degrees_east"}
_LATITUDE: _Attributes = {"standard_name": "latitude", "units": "degrees_north"}


class Field(NamedTuple):
    """A scalar at each "node" or in each "face", under the name that the user gave it."""

    name: str
    location: str
    values: Array

    @property
    def variable(self) -> str:
        """The name of its variable. CF allows letters, digits and _, with a letter first."""
        word = re.sub(r"\W", "_", self.name)[:60]
        is_reserved = word == "time" or word.startswith(TOPOLOGY)
        return word if word[:1].isalpha() and not is_reserved else f"field_{word}"


@dataclass(frozen=True)
class Layout:
    """A whole mesh.

    Attributes:
        grid: The cells, with their points in space.
        coordinates: For "x", "y" and perhaps "z": the nodes' values, and the CF attributes.
        mapping: The attributes of the grid mapping, if the coordinate system is known.
        radius: The radius of the sphere, if the mesh is on one.
        is_on_map: Whether x and y alone place a node.
    """

    grid: Grid
    coordinates: dict[str, tuple[Array, _Attributes]]
    mapping: _Attributes
    radius: float | None = None
    is_on_map: bool = True

    @staticmethod
    def on_map(grid: Grid, mesh_map: Georeference | None, has_heights: bool) -> Layout:
        """The layout of a plane mesh or a terrain, in the coordinates of its map."""
        wkt, scale = mesh_map or ("", (1.0, 1.0))
        x, y = (grid.points[:, :2] / scale).T
        attributes = _LONGITUDE, _LATITUDE
        if not is_geographic(wkt):
            units = {"units": "m" if scale[0] == 1 else f"{scale[0]!r} m"} if wkt else {}
            east = {"standard_name": "projection_x_coordinate"} | units
            north = {"standard_name": "projection_y_coordinate"} | units
            attributes = dict(east), dict(north)

        coordinates = {"x": (x, attributes[0]), "y": (y, attributes[1])}
        if has_heights:
            coordinates["z"] = grid.points[:, 2], {"long_name": "height of the surface"}
        return Layout(grid, coordinates, _mapping(wkt))

    @staticmethod
    def in_space(grid: Grid, crs: CRSLike | None) -> Layout:
        """The layout of a sphere about the origin in degrees, or of another surface in x, y, z."""
        radius = sphere_radius(grid.points, None)
        wkt = "" if crs is None else georeference(crs).wkt
        if crs is not None and (radius is None or not is_geographic(wkt)):
            raise MeshError(
                "crs= is for a plane mesh, for a Monge chart, or for a sphere if it has longitude "
                "and latitude; omit it."
            )
        if radius is None:
            axes = zip("xyz", grid.points.T, strict=True)
            return Layout(
                grid, {axis: (x, {"long_name": axis}) for axis, x in axes}, {}, None, False
            )

        longitude, latitude = np.degrees(_angles(grid.points))
        coordinates = {"x": (longitude, _LONGITUDE), "y": (latitude, _LATITUDE)}
        sphere = {"grid_mapping_name": "latitude_longitude", "earth_radius": radius}
        return Layout(grid, coordinates, _mapping(wkt) or sphere, radius)

    def fields(self, name: str, location: str, values: Array) -> list[Field]:
        """A field for each entry of some values (entities, *shape).

        On a sphere, a vector gets its eastward, northward and upward components.
        """
        names = entry_names(name, values.shape[1:])
        if self.radius is not None and values.shape[1:] == (3,):
            names = [f"{name}_{direction}" for direction in ("east", "north", "up")]
            values = np.einsum("dcn,nc->nd", _local_axes(self._points_of(location)), values)
        columns = values.reshape(len(values), -1).T
        return [Field(n, location, column) for n, column in zip(names, columns, strict=True)]

    def define(self, file: Dataset) -> None:
        """Write the mesh to a new file."""
        table = self._face_nodes()
        file.createDimension(DIMENSIONS["node"], len(self.grid.points))
        file.createDimension(DIMENSIONS["face"], len(table))
        corners = file.createDimension("mesh2d_nMax_face_nodes", table.shape[1])

        axes = "xy" if self.is_on_map else "xyz"
        topology = file.createVariable(TOPOLOGY, "i4")
        topology.cf_role = "mesh_topology"
        topology.topology_dimension = np.int32(2)
        topology.node_coordinates = " ".join(f"{TOPOLOGY}_node_{axis}" for axis in axes)
        topology.face_node_connectivity = _FACE_NODES
        topology.face_dimension = DIMENSIONS["face"]
        topology.node_dimension = DIMENSIONS["node"]
        if self.radius is not None:
            topology.sphere_radius = self.radius
        topology.assignValue(0)
        if self.mapping:
            mapping = file.createVariable(_GRID_MAPPING, "i4")
            mapping.setncatts(self.mapping)
            mapping.assignValue(0)

        dimensions = DIMENSIONS["face"], corners.name
        connectivity = file.createVariable(_FACE_NODES, "i4", dimensions, fill_value=_NO_NODE)
        connectivity.cf_role = "face_node_connectivity"
        connectivity.start_index = np.int32(0)
        connectivity[:] = table

        for axis, (values, attributes) in self.coordinates.items():
            variable = file.createVariable(f"{TOPOLOGY}_node_{axis}", "f8", DIMENSIONS["node"])
            variable.setncatts(attributes | self.attributes("node"))
            variable[:] = values

    def attributes(self, location: str) -> _Attributes:
        """The attributes that tie a variable to the mesh."""
        attributes: _Attributes = {"mesh": TOPOLOGY, "location": location}
        if self.mapping:
            attributes["grid_mapping"] = _GRID_MAPPING
        return attributes

    def is_in(self, file: Dataset) -> bool:
        """Whether a file has this very mesh."""
        arrays = {f"{TOPOLOGY}_node_{axis}": x for axis, (x, _) in self.coordinates.items()}
        arrays[_FACE_NODES] = self._face_nodes()
        return all(
            name in file.variables
            and file[name].shape == values.shape
            and np.allclose(file[name][:], values, rtol=0, atol=1e-12 * np.abs(values).max())
            for name, values in arrays.items()
        )

    def _face_nodes(self) -> Array:
        """The nodes of each face, counter-clockwise, in a table that is padded."""
        sizes = np.diff(self.grid.offsets)
        table = np.full((len(sizes), sizes.max()), _NO_NODE, np.int32)
        table[np.arange(sizes.max()) < sizes[:, None]] = self.grid.connectivity
        return table

    def _points_of(self, location: str) -> Array:
        """Points in the directions of the nodes, or of the faces' middles."""
        grid = self.grid
        if location == "node":
            return grid.points
        sums = np.zeros((len(grid.offsets) - 1, 3))
        np.add.at(sums, rows_of(grid.offsets), grid.points[grid.connectivity])
        return sums


def _mapping(wkt: str) -> _Attributes:
    """The attributes by which CF, GDAL and QGIS each learn a coordinate system."""
    if not wkt:
        return {}
    system = import_pyproj().CRS.from_wkt(wkt)
    attributes = system.to_cf() | {"spatial_ref": wkt, "wkt": wkt}
    code = system.to_epsg(min_confidence=100)
    return attributes if code is None else attributes | {"epsg": np.int32(code)}


def _angles(points: Array) -> Array:
    """The longitudes and the latitudes (2, n) of points, in radians."""
    x, y, z = points.T
    return np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def _local_axes(points: Array) -> Array:
    """The unit vectors (3 directions, 3 components, n) to the east, to the north and upwards."""
    longitude, _ = _angles(points)
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(points))])
    up = points / np.linalg.norm(points, axis=1, keepdims=True)
    return np.array([east.T, np.cross(up, east).T, up.T])
