"""Structured meshes of rectangles, of which each rank makes its own share of the cells."""

import enum
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, shared_metric
from vem_petsc.mesh.topology import CellType
from vem_petsc.meshing.gluing.boundary import warn_of_open_seam
from vem_petsc.meshing.regions import checked_count
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart
from vem_petsc.utilities.arrays import Array


class DiagonalType(enum.Enum):
    """How each rectangle is cut into triangles. The last two alternate, like a chessboard."""

    left = 0
    right = 1
    crossed = 2
    left_right = 3
    right_left = 4


class GhostMode(enum.Enum):
    """Accepted for DOLFINx's sake. In either mode a rank holds only its own cells."""

    none = 0
    shared_facet = 1


# The grid divides the rectangle into *boxes*. These are the nodes of a box: its corners, counter-
# clockwise from the lower left, and its centre.
_NODES = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])
_CENTER = 4
# The cells of a box, as lists of its nodes.
_PATTERNS = {
    "quadrilateral": [[0, 1, 2, 3]],
    "left": [[0, 1, 3], [1, 2, 3]],
    "right": [[0, 1, 2], [0, 2, 3]],
    "crossed": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
}
# The pattern of the box at the lower left, and the pattern of its neighbours.
_ALTERNATING = {"left_right": ("right", "left"), "right_left": ("left", "right")}


def create_rectangle(
    comm: MPI.Comm,
    points: npt.ArrayLike,
    n: Sequence[int],
    cell_type: CellType = CellType.triangle,
    dtype: npt.DTypeLike = np.float64,
    ghost_mode: GhostMode = GhostMode.shared_facet,
    partitioner: object = None,
    diagonal: DiagonalType = DiagonalType.right,
    gdim: int = 2,
    *,
    chart: Chart | None = None,
) -> Mesh:
    """Mesh a rectangle.

    Args:
        comm: The communicator.
        points: Two opposite corners.
        n: The number of intervals along each axis.
        cell_type: Triangles or quadrilaterals.
        dtype: The type of the coordinates, which must be float64.
        ghost_mode: Has no effect.
        partitioner: Has no effect; `-mat_partitioning_type` chooses one.
        diagonal: How each small rectangle is cut into triangles.
        gdim: 2; or 3, with a chart.
        chart: Maps the rectangle onto a surface.
    """
    metric = shared_metric(comm, chart)
    with collective(comm):
        low, high, nx, ny = _checked_grid(points, n)
        pattern = _member_name(cell_type, CellType, "cell_type")
        if pattern == "triangle":
            pattern = _member_name(diagonal, DiagonalType, "diagonal")
        _member_name(ghost_mode, GhostMode, "ghost_mode")
        if np.dtype(dtype) != np.float64:
            raise MeshError(f"dtype must be float64, not {np.dtype(dtype)}; leave it out.")
        if gdim not in (2, metric.dim):
            raise MeshError(f"gdim must be 2, not {gdim}; a chart puts the rectangle in space.")
    check_same(comm, points=[low.tolist(), high.tolist()], n=(nx, ny), cell_type=pattern)

    msh = build_mesh(comm, [metric], _share_of_cells(comm, low, high, nx, ny, pattern))
    warn_of_open_seam(msh)
    return msh


def _share_of_cells(
    comm: MPI.Comm, low: Array, high: Array, nx: int, ny: int, pattern: str
) -> Cells:
    """This rank's cells. The boxes are numbered row by row, and each rank takes a range of them."""
    patterns = np.array([_PATTERNS[name] for name in _ALTERNATING.get(pattern, [pattern])])
    num_patterns, cells_per_box, corners_per_cell = patterns.shape
    start = nx * ny * comm.rank // comm.size
    stop = nx * ny * (comm.rank + 1) // comm.size
    boxes = np.arange(start, stop)[:, None]
    rows, columns = np.divmod(boxes, nx)

    # These arrays have a row for each box, and an entry for each corner of its cells.
    nodes = patterns.reshape(num_patterns, -1)[(rows + columns).ravel() % num_patterns]
    i = columns + _NODES[nodes, 0]
    j = rows + _NODES[nodes, 1]
    first_center = (nx + 1) * (ny + 1)
    vertices = np.where(nodes == _CENTER, first_center + boxes, j * (nx + 1) + i)

    t = np.stack([i / nx, j / ny], axis=-1).reshape(-1, 2)
    offsets = np.arange(0, len(t) + 1, corners_per_cell)
    polygons = Polygons.straight(offsets, (1 - t) * low + t * high)
    return Cells.plain(polygons, vertices.ravel(), first_index=start * cells_per_box)


def _checked_grid(points: npt.ArrayLike, n: Sequence[int]) -> tuple[Array, Array, int, int]:
    """The lower left and upper right corners, and the numbers of intervals along the axes."""
    if np.shape(points) not in ((2, 2), (2, 3)) or np.shape(n) != (2,):
        raise MeshError(f"a rectangle takes two corners and two counts, not {points!r} and {n}.")
    low, high = np.sort(np.asarray(points, float)[:, :2], axis=0)
    if not (np.isfinite(high - low) & (high > low)).all():
        raise MeshError(f"the corners {low} and {high} span no rectangle.")
    nx, ny = (checked_count(count, "the number of intervals") for count in n)
    return low, high, nx, ny


def _member_name(value: object, kind: type[enum.Enum], argument: str) -> str:
    """The name of a member of an enumeration. DOLFINx's own enumerations are accepted too."""
    name = getattr(value, "name", value)
    if name not in list(kind.__members__):
        names = " or ".join(kind.__members__)
        raise MeshError(f"{argument} must be {kind.__name__}.{names}, not {value!r}.")
    return str(name)


def create_unit_square(
    comm: MPI.Comm,
    nx: int,
    ny: int,
    cell_type: CellType = CellType.triangle,
    dtype: npt.DTypeLike = np.float64,
    ghost_mode: GhostMode = GhostMode.shared_facet,
    partitioner: object = None,
    diagonal: DiagonalType = DiagonalType.right,
    gdim: int = 2,
    *,
    chart: Chart | None = None,
) -> Mesh:
    """Mesh the unit square; see `create_rectangle`."""
    options = cell_type, dtype, ghost_mode, partitioner, diagonal, gdim
    return create_rectangle(comm, [[0, 0], [1, 1]], (nx, ny), *options, chart=chart)
