"""The grids of MPAS, on a sphere or in a plane that may be periodic."""

import dataclasses
from typing import Any

import numpy as np

from vem_petsc.io.formats.climate.cells import (
    directions,
    needed,
    polygons,
    radius_of,
    stated_radius,
)
from vem_petsc.io.formats.climate.variables import with_arrays
from vem_petsc.io.parsing.limits import check_cells
from vem_petsc.io.parsing.netcdf import attribute, reals
from vem_petsc.io.raw_mesh import RawMesh, Steps
from vem_petsc.utilities.arrays import Array, rows_of, unique_rows

_MPAS_LISTS = "cellsOn", "edgesOn", "verticesOn"


def read(file: Any) -> RawMesh:
    """The cells of an open file."""
    check_cells(len(file["verticesOnCell"]))
    table = reals(file["verticesOnCell"])
    radius = None
    is_node = np.arange(table.shape[1]) < reals(needed(file, "nEdgesOnCell"))[:, None]
    if "xVertex" in file.variables:
        points = np.stack([reals(needed(file, f"{axis}Vertex")) for axis in "xyz"], axis=1)
    else:
        points = directions(
            *(np.degrees(reals(needed(file, f"{a}Vertex"))) for a in ("lon", "lat"))
        )
    if _is_yes(file, "on_a_sphere", "YES"):
        radius = stated_radius(file) or radius_of(points, None) or 1.0
    elements = polygons(points, is_node.sum(axis=1), table[is_node], 1, radius)
    names = [name for name in file.variables if not name.startswith(_MPAS_LISTS)]
    elements = with_arrays(elements, file, names, "nVertices", "nCells")
    if radius is None and _is_yes(file, "is_periodic", "NO"):
        periods = np.array([float(attribute(file, f"{axis}_period", 0)) for axis in "xyz"])
        return _unwrapped(elements, periods)
    return elements


def _is_yes(file: Any, name: str, default: str) -> bool:
    return str(attribute(file, name, default)).strip().upper() == "YES"


def _unwrapped(elements: RawMesh, periods: Array) -> RawMesh:
    """Open the seams of a periodic plane, across which a cell would span the whole mesh.

    Each corner moves by whole periods to lie next to the first corner of its cell.
    """
    corners = elements.points[elements.nodes]
    steps = corners[elements.offsets[rows_of(elements.offsets)]] - corners
    turns = np.rint(steps / np.where(periods > 0, periods, np.inf)).astype(np.int64)
    firsts, nodes = unique_rows(np.column_stack([elements.nodes, turns]))
    originals = elements.nodes[firsts]
    shifts = ", ".join(f"({x:.15g}, {y:.15g})" for x, y, _ in np.diag(periods)[periods > 0])

    def repeated(steps: Steps) -> Steps:
        return steps if steps.dim else steps._replace(read=lambda step: steps.read(step)[originals])

    return dataclasses.replace(
        elements,
        points=elements.points[originals] + turns[firsts] * periods,
        nodes=nodes,
        point_data={n: a if a is None else a[originals] for n, a in elements.point_data.items()},
        series={name: repeated(steps) for name, steps in elements.series.items()},
        notes=(
            *elements.notes,
            f"opened its seams (mesh.make_periodic(msh, [{shifts}]) glues them)",
        ),
    )
