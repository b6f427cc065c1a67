"""The grids of MPAS, on a sphere or in a plane that may be periodic.

    xVertex, yVertex, zVertex   The points. A file may have lonVertex and latVertex instead, in
                                radians.
    verticesOnCell              (cells, most corners), counted from 1.
    nEdgesOnCell                (cells,), the number of corners.

The file's attributes `on_a_sphere`, `is_periodic`, `x_period` and `y_period` describe the domain.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.io.file_mesh import Arrays, FileMesh, Steps
from vem_petsc.io.formats.climate import cells
from vem_petsc.io.formats.climate.variables import with_variables
from vem_petsc.io.parsing.limits import check_cells
from vem_petsc.io.parsing.netcdf import attribute, read_floats
from vem_petsc.utilities.arrays import Array, rows_of, unique_rows

if TYPE_CHECKING:
    from netCDF4 import Dataset

# Variables whose names start like this list neighbours, and are not data on the mesh.
_CONNECTIVITY_PREFIXES = ("cellsOn", "edgesOn", "verticesOn")


def read(file: Dataset) -> FileMesh:
    """The mesh in an open file."""
    check_cells(len(file["verticesOnCell"]))
    table = read_floats(file["verticesOnCell"])
    counts = read_floats(cells.required(file, "nEdgesOnCell"))
    is_corner = np.arange(table.shape[1]) < counts[:, None]

    points = _points(file)
    radius = None
    if _is_yes(file, "on_a_sphere", default="YES"):
        radius = cells.stated_radius(file) or cells.sphere_radius(points, None) or 1.0
    mesh = cells.polygons(points, is_corner.sum(axis=1), table[is_corner], base=1, radius=radius)

    names = [name for name in file.variables if not name.startswith(_CONNECTIVITY_PREFIXES)]
    mesh = with_variables(mesh, file, names, "nVertices", "nCells")

    if radius is None and _is_yes(file, "is_periodic", default="NO"):
        periods = np.array([float(attribute(file, f"{axis}_period", 0)) for axis in "xyz"])
        return _with_open_seams(mesh, periods)
    return mesh


def _points(file: Dataset) -> Array:
    if "xVertex" in file.variables:
        axes = [read_floats(cells.required(file, f"{axis}Vertex")) for axis in "xyz"]
        return np.stack(axes, axis=1)
    longitude = np.degrees(read_floats(cells.required(file, "lonVertex")))
    latitude = np.degrees(read_floats(cells.required(file, "latVertex")))
    return cells.on_unit_sphere(longitude, latitude)


def _is_yes(file: Dataset, name: str, default: str) -> bool:
    return str(attribute(file, name, default)).strip().upper() == "YES"


def _with_open_seams(mesh: FileMesh, periods: Array) -> FileMesh:
    """Cut a periodic plane open. `periods` has the period along each axis, or 0 for none.

    In the file, a cell on a seam has corners at both ends of the domain. Each corner moves by whole
    periods to lie next to the first corner of its cell. A point then has a copy for each place
    that it has moved to.
    """
    corners = mesh.points[mesh.nodes]
    first_of_cell = mesh.offsets[rows_of(mesh.offsets)]
    to_first_corner = corners[first_of_cell] - corners
    num_periods = np.rint(to_first_corner / np.where(periods > 0, periods, np.inf)).astype(np.int64)

    # `distinct` has one corner for each new point, and `originals` the file's point for each.
    distinct, nodes = unique_rows(np.column_stack([mesh.nodes, num_periods]))
    originals = mesh.nodes[distinct]
    points = mesh.points[originals] + num_periods[distinct] * periods

    point_data = Arrays()
    for name, values in mesh.point_data.items():
        point_data[name] = None if values is None else values[originals]
    series = {name: _on_new_points(steps, originals) for name, steps in mesh.series.items()}
    opened = dataclasses.replace(
        mesh, points=points, nodes=nodes, point_data=point_data, series=series
    )

    shifts = ", ".join(f"({x:.15g}, {y:.15g})" for x, y, _ in np.diag(periods)[periods > 0])
    return opened.with_notes([f"opened its seams (mesh.make_periodic(msh, [{shifts}]) glues them)"])


def _on_new_points(steps: Steps, originals: Array) -> Steps:
    """Give each copy of a point its original's values. A series on cells is returned unchanged."""
    if steps.dim != 0:
        return steps
    return steps._replace(read=lambda step: steps.read(step)[originals])
