"""The points at which the extremes of a cell's polynomial are sought, and the basis there."""

from typing import NamedTuple

import numpy as np

from vem_petsc.batches.batch import Batch, batches
from vem_petsc.batches.points import CellPoints
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.families.family import Projection
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of
from vem_petsc.utilities.cache import cached


class Samples(NamedTuple):
    """The basis at the sample points. In each cell, the corners come first.

    Attributes:
        offsets: The points of cell c are the rows `offsets[c]` to `offsets[c + 1]` of the table.
        table: (points, dofs of a cell - 1), the orthonormal polynomials without the constant one.
    """

    offsets: Array
    table: Array


@cached
def samples(msh: Mesh, degree: int) -> Samples:
    """The samples of the polynomials of a degree, in all cells of this rank."""
    geometry = msh.geometry
    all_cells = np.arange(len(geometry.cells))
    if degree == 0:
        offsets = geometry.cells.polygons.offsets
        return Samples(offsets, np.zeros((offsets[-1], 0)))

    tables = []
    counts = np.zeros(len(all_cells), np.int64)
    for batch in batches(geometry, all_cells, degree):
        points = CellPoints(batch, _sample_points(batch, degree))
        table = points.table(points.element(Projection(degree, None)), dimension(degree))
        cells = batch.cells[: batch.count]
        tables.append((cells, from_lanes(table)[: batch.count, 1:].swapaxes(1, 2)))
        counts[cells] = table.shape[2]

    offsets = offsets_of(counts)
    whole = np.empty((offsets[-1], dimension(degree) - 1))
    for cells, table in tables:
        whole[entries_of(offsets, cells)] = table.reshape(-1, whole.shape[1])
    return Samples(offsets, whole)


def _sample_points(batch: Batch, degree: int) -> Array:
    """The points (2, groups, points, lanes) of a batch, in the cells' frames."""
    shapes = batch.shapes
    points = [shapes.on_sides(np.zeros(1))]
    if degree > 1 or shapes.is_curved:
        for exactness in (2 * degree, 2 * degree + 2):
            t, _ = gauss(shapes.gauss_count(exactness))
            points.append(shapes.on_sides(t))
        points.append(batch.quadrature(2 * degree).points)
    return np.concatenate(points, axis=2)
