"""Structured meshes of rectangles, of which each rank makes its own share."""

import enum
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.generation.regions import checked_count
from vem_petsc.mesh.mesh import Mesh, build_mesh, metric_of
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart


class CellType(enum.Enum):
    """The cells of a structured mesh."""

    triangle = 3
    quadrilateral = 4


class DiagonalType(enum.Enum):
    """How each rectangle is cut into triangles."""

    left = 0
    right = 1
    crossed = 2


# Corners 0 to 3 run counter-clockwise from the lower left, and 4 is the centre.
_PATTERNS = {
    "quadrilateral": [[0, 1, 2, 3]],
    "left": [[0, 1, 3], [1, 2, 3]],
    "right": [[0, 1, 2], [0, 2, 3]],
    "crossed": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
}
_STEPS = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])


def create_rectangle(
    comm: MPI.Comm,
    points: npt.ArrayLike,
    n: Sequence[int],
    cell_type: CellType = CellType.triangle,
    *,
    diagonal: DiagonalType = DiagonalType.right,
    chart: Chart | None = None,
) -> Mesh:
    """Mesh a rectangle.

    Args:
        comm: The communicator.
        points: Two opposite corners.
        n: The number of intervals along each axis.
        cell_type: Triangles or quadrilaterals.
        diagonal: How the triangles lie.
        chart: Maps the rectangle onto a surface.
    """
    low, high = np.sort(np.asarray(points, float)[:, :2], axis=0)
    if not (np.isfinite(high - low) & (high > low)).all():
        raise MeshError(f"the corners {low} and {high} span no rectangle.")
    nx, ny = (checked_count(count, "the number of intervals") for count in n)
    name = getattr(cell_type, "name", cell_type)  # DOLFINx's own enumerations serve too.
    if name not in CellType.__members__:
        raise MeshError(f"cell_type must be CellType.triangle or quadrilateral, not {cell_type!r}.")
    pattern = np.array(_PATTERNS[diagonal.name if name == "triangle" else "quadrilateral"])

    start, stop = (nx * ny * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    boxes, corners = np.arange(start, stop)[:, None], pattern.ravel()
    i, j = boxes % nx + _STEPS[corners, 0], boxes // nx + _STEPS[corners, 1]
    vertices = np.where(corners == 4, (nx + 1) * (ny + 1) + boxes, j * (nx + 1) + i).ravel()
    t = np.stack([i / nx, j / ny], axis=-1).reshape(-1, 2)
    offsets = np.arange(0, len(t) + 1, pattern.shape[1])
    polygons = Polygons.straight(offsets, (1 - t) * low + t * high)
    cells = Cells.plain(polygons, vertices, start * len(pattern))
    return build_mesh(comm, [metric_of(chart)], cells)


def create_unit_square(
    comm: MPI.Comm,
    nx: int,
    ny: int,
    cell_type: CellType = CellType.triangle,
    *,
    diagonal: DiagonalType = DiagonalType.right,
    chart: Chart | None = None,
) -> Mesh:
    """Mesh the unit square; see `create_rectangle`."""
    corners = [[0, 0], [1, 1]]
    return create_rectangle(comm, corners, (nx, ny), cell_type, diagonal=diagonal, chart=chart)
