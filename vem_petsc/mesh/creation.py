"""A mesh from a user's arrays."""

import itertools
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from vem_petsc.arrays import Array, offsets_of, rows_of
from vem_petsc.element.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, metric_of
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import fetch, rank_offsets
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart


def create_mesh(
    comm: MPI.Comm,
    cells: Sequence[Sequence[int]] | Array,
    points: npt.ArrayLike,
    *,
    chart: Chart | None = None,
) -> Mesh:
    """Make a mesh of polygons. Each rank gives any share of the cells and of the points.

    Args:
        comm: The communicator.
        cells: For each cell, the global indices of its points, in order around it.
        points: (n, 2). Their global indices count through the ranks in order.
        chart: Maps the points onto a surface.
    """
    with collective(comm):
        offsets, vertices = _ragged(cells)
        points = np.asarray(points, float)
        points = points if points.size else np.zeros((0, 2))
        if points.ndim != 2 or points.shape[1] != 2:
            raise MeshError(f"points must have shape (n, 2), not {points.shape}.")
    first_cell = rank_offsets(comm, len(offsets) - 1)[comm.rank]
    point_offsets = rank_offsets(comm, len(points))
    with collective(comm):
        for point in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
            raise MeshError(f"point {point_offsets[comm.rank] + point} is not finite.")
        for cell in np.flatnonzero(np.diff(offsets) < 3)[:1]:
            raise MeshError(f"cell {first_cell + cell} has fewer than three vertices.")
        for side in np.flatnonzero((vertices < 0) | (vertices >= point_offsets[-1]))[:1]:
            raise MeshError(
                f"cell {first_cell + rows_of(offsets)[side]} names point {vertices[side]}, but "
                f"there are {point_offsets[-1]} points, counted from 0."
            )

    given = Polygons.straight(offsets, fetch(comm, points, vertices))
    sides, owners = np.arange(len(vertices)), given.owners
    order = np.where(
        given.areas()[owners] < 0, offsets[owners] + offsets[owners + 1] - 1 - sides, sides
    )
    polygons = Polygons.straight(offsets, given.corners[order])
    return build_mesh(comm, [metric_of(chart)], Cells.plain(polygons, vertices[order], first_cell))


def _ragged(cells: Sequence[Sequence[int]] | Array) -> tuple[Array, Array]:
    if isinstance(cells, np.ndarray) and cells.ndim == 2:
        sizes, vertices = np.full(len(cells), cells.shape[1]), cells.ravel()
    else:
        sizes = np.fromiter(map(len, cells), np.int64)
        vertices = np.array(list(itertools.chain.from_iterable(cells)))
    if vertices.size and vertices.dtype.kind not in "iu":
        raise MeshError(f"cells must hold integer indices, not {vertices.dtype}.")
    return offsets_of(sizes), vertices.astype(np.int64)
