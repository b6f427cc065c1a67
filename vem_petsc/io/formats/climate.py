"""The unstructured grids of climate and ocean models: the conventions of UGRID and of MPAS."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

from vem_petsc.arrays import Array, offsets_of, rows_of, unique_rows
from vem_petsc.errors import MeshError
from vem_petsc.io.elements import Elements, attempt, before_padding, volume_mesh
from vem_petsc.io.formats.netcdf import attribute, reals
from vem_petsc.io.text import integers

_RADII = "sphere_radius", "earth_radius", "radius", "semi_major_axis"
_MOST_COMPONENTS = 256  # An array with more values at a place (times × levels) is left out.
_MPAS_LISTS = "cellsOn", "edgesOn", "verticesOn"
_PROSE = "long_name", "comment", "description"  # Attributes whose words name no variables.
_ROUND = 1e-6  # The spread of radii that single precision leaves on a sphere.


def read(file: Any) -> Elements:
    """The cells of an open netCDF file. Those on a sphere come with its radius."""
    if "verticesOnCell" in file.variables:
        return _mpas(file)
    meshes = file.get_variables_by_attributes(cf_role="mesh_topology")
    for mesh in meshes:
        if attribute(mesh, "face_node_connectivity") and _dimension(mesh) == 2:
            return _ugrid(file, mesh)
    if any(_dimension(mesh) == 3 for mesh in meshes):
        raise volume_mesh("its topology_dimension is 3")
    raise MeshError(
        "there is no two-dimensional mesh: UGRID has a variable whose cf_role is mesh_topology, "
        "and MPAS has verticesOnCell. If this file holds results alone, read the grid's."
    )


def _dimension(mesh: Any) -> int:
    return int(attribute(mesh, "topology_dimension", 2))


def _ugrid(file: Any, mesh: Any) -> Elements:
    axes = [file[name] for name in mesh.node_coordinates.split()]
    lists = file[mesh.face_node_connectivity]
    faces = attribute(mesh, "face_dimension", lists.dimensions[0])
    table = reals(lists).T if lists.dimensions[1] == faces else reals(lists)
    # start_index is 0 by default, but a file that then names a point too many counts from 1.
    base = int(attribute(lists, "start_index", (table == len(axes[0])).any()))
    is_padding = ~(table >= base)
    is_padding[:, 1:] |= table[:, 1:] == table[:, :-1]
    is_node = before_padding(is_padding)

    radius = _stated_radius(file, mesh)
    longitude, latitude = _degrees(axes, "lon", "east"), _degrees(axes, "lat", "north")
    if longitude is not None and latitude is not None:
        radius = radius or 1.0
        points = radius * _directions(longitude, latitude)
    else:
        axes[:2] = sorted(axes[:2], key=lambda axis: "_y_" in attribute(axis, "standard_name"))
        points = np.stack([reals(axis) for axis in axes], axis=1)
        radius = _radius_of(points, radius)
    elements = _polygons(points, table, is_node, base, radius)

    # The variables that the mesh's attributes name are its structure, and not data on it.
    keys = (key for key in mesh.ncattrs() if key not in _PROSE)
    structure = {name for key in keys for name in str(mesh.getncattr(key)).split()}
    names = [name for name in file.variables if name not in structure]
    return _with_arrays(elements, file, names, axes[0].dimensions[0], faces)


def _degrees(axes: list[Any], start: str, direction: str) -> Array | None:
    """The longitudes or the latitudes, if they are among some coordinates."""
    for axis in axes:
        units = attribute(axis, "units").lower()
        is_named = attribute(axis, "standard_name").removeprefix("grid_").startswith(start)
        is_named |= units.startswith(("deg", "rad")) and start in axis.name.lower()
        if is_named or units.removeprefix("degree").lstrip("s_ ") in (direction, direction[0]):
            return np.degrees(reals(axis)) if units.startswith("rad") else reals(axis)
    return None


def _directions(longitude: Array, latitude: Array) -> Array:
    """Unit vectors, which are equal to the last digit at a pole and across the date line."""
    for value in latitude[np.abs(latitude) > 90 * (1 + _ROUND)][:1]:
        raise MeshError(f"the latitude {value:g} is beyond a pole; correct the names or the units.")
    longitude, latitude = longitude % 360, latitude.clip(-90, 90)
    across = cosdg(latitude)
    return np.stack([across * cosdg(longitude), across * sindg(longitude), sindg(latitude)], axis=1)


def _stated_radius(file: Any, *variables: Any) -> float | None:
    """The sphere's radius, if an attribute of the file, a variable or a grid mapping gives it."""
    mappings = file.get_variables_by_attributes(grid_mapping_name=lambda name: name is not None)
    stated = (attribute(owner, key, 0) for key in _RADII for owner in (file, *variables, *mappings))
    return next((radius for radius in map(float, stated) if 0 < radius < math.inf), None)


def _radius_of(points: Array, stated: float | None) -> float | None:
    """If the points lie on a sphere about the origin, its stated or else its measured radius."""
    radii = np.linalg.norm(points, axis=1)
    is_round = points.shape[1] == 3 and np.ptp(radii) <= _ROUND * radii.max()
    return (stated or float(radii.mean())) if is_round and np.ptp(points, axis=0).all() else None


def _mpas(file: Any) -> Elements:
    table, radius = reals(file["verticesOnCell"]), None
    is_node = np.arange(table.shape[1]) < reals(file["nEdgesOnCell"])[:, None]
    if "xVertex" in file.variables:
        points = np.stack([reals(file[f"{axis}Vertex"]) for axis in "xyz"], axis=1)
    else:
        points = _directions(*(np.degrees(reals(file[f"{a}Vertex"])) for a in ("lon", "lat")))
    if _is_yes(file, "on_a_sphere", "YES"):
        radius = _stated_radius(file) or _radius_of(points, None) or 1.0
    elements = _polygons(points, table, is_node, 1, radius)
    names = [name for name in file.variables if not name.startswith(_MPAS_LISTS)]
    elements = _with_arrays(elements, file, names, "nVertices", "nCells")
    if radius is None and _is_yes(file, "is_periodic", "NO"):
        periods = np.array([float(attribute(file, f"{axis}_period", 0)) for axis in "xyz"])
        return _unwrapped(elements, periods)
    return elements


def _is_yes(file: Any, name: str, default: str) -> bool:
    return str(attribute(file, name, default)).strip().upper() == "YES"


def _unwrapped(elements: Elements, periods: Array) -> Elements:
    """Open the seams of a periodic plane, across which a cell would span the whole mesh.

    Each corner moves by whole periods to lie next to the first corner of its cell.
    """
    corners = elements.points[elements.nodes]
    steps = corners[elements.offsets[rows_of(elements.offsets)]] - corners
    turns = np.rint(steps / np.where(periods > 0, periods, np.inf)).astype(np.int64)
    firsts, nodes = unique_rows(np.column_stack([elements.nodes, turns]))
    originals = elements.nodes[firsts]
    shifts = ", ".join(f"({x:.15g}, {y:.15g})" for x, y, _ in np.diag(periods)[periods > 0])
    return dataclasses.replace(
        elements,
        points=elements.points[originals] + turns[firsts] * periods,
        nodes=nodes,
        point_data={n: a if a is None else a[originals] for n, a in elements.point_data.items()},
        notes=(
            *elements.notes,
            f"opened its seams (mesh.make_periodic(msh, [{shifts}]) glues them)",
        ),
    )


def _polygons(
    points: Array, table: Array, is_node: Array, base: int, radius: float | None
) -> Elements:
    if radius is not None:
        points = points * (radius / np.linalg.norm(points, axis=1, keepdims=True))
    nodes = integers(table[is_node], "the points of cells")
    elements = Elements.polygons(points, offsets_of(is_node.sum(axis=1)), nodes, base)
    elements.check_nodes()
    return dataclasses.replace(elements, radius=radius)


def _with_arrays(
    elements: Elements, file: Any, names: list[str], of_points: str, of_cells: str
) -> Elements:
    """Add the named variables that run over the dimension of the points or that of the cells.

    A variable's other dimensions, such as time and level, become the shape of its values.
    """
    found: dict[str, dict[str, Array | None]] = {of_points: {}, of_cells: {}}
    notes = []
    for variable in (file.variables[name] for name in names):
        dimensions = [each for each in variable.dimensions if each in found]
        if len(dimensions) != 1 or np.dtype(variable.dtype).kind not in "fiu" or not variable.size:
            continue
        axis = variable.dimensions.index(dimensions[0])
        if (width := variable.size // variable.shape[axis]) > _MOST_COMPONENTS:
            notes.append(f"left out the array {variable.name!r}, for its {width} components")
        elif (values := attempt(reals, variable)) is None:
            found[dimensions[0]][variable.name] = None
        else:
            found[dimensions[0]][variable.name] = np.moveaxis(values, axis, 0)
    return dataclasses.replace(
        elements, notes=tuple(notes), point_data=found[of_points], cell_data=found[of_cells]
    )
