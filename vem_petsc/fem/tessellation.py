"""Small flat facets that show functions on the true surface, for files and pictures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.linalg import from_lanes
from vem_petsc.element.projectors import VALUE
from vem_petsc.fem.function import Function
from vem_petsc.forms.batches import batches
from vem_petsc.forms.points import CellPoints
from vem_petsc.mesh.mesh import Mesh


@dataclass(frozen=True)
class Tessellation:
    """This rank's cells, cut into quadrilaterals. Cells share no points.

    Attributes:
        points: (points, 3).
        quadrilaterals: (facets, 4), counter-clockwise about `CellNormal`.
        cells: The cell of each facet.
        values: (functions, points), the projections Π⁰u.
    """

    points: Array
    quadrilaterals: Array
    cells: Array
    values: Array


def tessellate(msh: Mesh, functions: Sequence[Function], subdivisions: int) -> Tessellation:
    """Cut each patch of each cell into `subdivisions`² facets. Does not communicate."""
    t, n = np.linspace(0, 1, subdivisions + 1), subdivisions + 1
    degree = max([1, *(u.scheme.degree for u in functions)])
    rows, owners = [np.zeros((0, 3 + len(functions)))], [np.zeros(0, np.int64)]
    for batch in batches(msh.geometry, np.arange(len(msh.geometry.cells)), degree):
        points = CellPoints(batch, batch.shapes.on_patches(t))
        values = [points.basis(u.scheme)(VALUE).evaluate(u.gather(batch)) for u in functions]
        columns = from_lanes(np.stack([*points.metric.locate(points), *values], axis=2))
        rows.append(columns[: batch.count].reshape(-1, columns.shape[2]))
        owners.append(np.repeat(batch.cells[: batch.count], columns.shape[1] // n**2))
    table, patch_cells = np.concatenate(rows), np.concatenate(owners)

    grid = np.arange(n * n).reshape(n, n)[:-1, :-1].reshape(-1, 1) + [0, n, n + 1, 1]
    facets = (n * n * np.arange(len(patch_cells))[:, None, None] + grid).reshape(-1, 4)
    cells = np.repeat(patch_cells, len(grid))
    facets = np.where(msh.geometry.cells.signs[cells, None] < 0, facets[:, ::-1], facets)
    return Tessellation(table[:, :3], facets, cells, table[:, 3:].T)
