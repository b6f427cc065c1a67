"""The size of the whole mesh, and a sample of it, which every rank knows.

A form measures how fast its coefficients vary along *transects*, which are the diagonals of the
quadrilateral *patches* that the cells are cut into.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array, cross, rows_of

_SAMPLED_CELLS = 96  # The sample has about as many patches as this number of cells has.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples modulo 1 avoid the patterns of structured meshes.


@dataclass(frozen=True)
class Transects:
    """The two diagonals of each of some patches.

    Attributes:
        corners: (patches, 4, 2), in the chart.
        parameters: (patches, n), the parameters of each patch's cell.
        charts: (patches,), the chart of each patch's cell.
    """

    corners: Array
    parameters: Array
    charts: Array

    @staticmethod
    def concatenate(parts: Sequence["Transects"]) -> "Transects":
        """The patches of several records, end to end."""
        return Transects(
            np.concatenate([part.corners for part in parts]),
            np.concatenate([part.parameters for part in parts]),
            np.concatenate([part.charts for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.corners)

    def take(self, rows: Array) -> "Transects":
        """The given patches."""
        return Transects(self.corners[rows], self.parameters[rows], self.charts[rows])

    @property
    def lengths(self) -> Array:
        """The length of the longer diagonal of each patch."""
        return np.linalg.norm(self.corners[:, 2:] - self.corners[:, :2], axis=2).max(axis=1)

    def points(self, t: Array) -> ChartPoints:
        """Points (t, diagonals, patches) at the parameters 0 ≤ t ≤ 1 along the diagonals.

        The diagonals stop short of the corners, since data may jump at the sides of a cell.
        """
        corners = self.corners.T
        drawn_in = 0.98 * corners + 0.02 * corners.mean(axis=1, keepdims=True)
        starts = drawn_in[:, None, :2]
        ends = drawn_in[:, None, 2:]
        return ChartPoints(starts + t[:, None, None] * (ends - starts), self.parameters.T)


class MeshSummary:
    """What every rank knows of the whole mesh, so that a form's analysis need not communicate.

    Attributes:
        owners: The cell of each of this rank's patches.
        num_cells: The number of cells on all ranks.
        size: The square root of the total area of all cells in their charts.
        sample: Some patches from all over the mesh. They are the same on any number of ranks.
    """

    def __init__(self, comm: MPI.Comm, cells: Cells, patches: Polygons, offsets: Array) -> None:
        self._cells = cells
        self.owners = rows_of(offsets)
        self._corners = patches.corners.reshape(-1, 4, 2)
        self.num_cells = comm.allreduce(len(cells))

        # Each patch gets a quasi-random number in [0, 1), and the lowest numbers make the sample.
        positions_in_cells = np.arange(len(self._corners)) - offsets[self.owners]
        draws = (cells.indices[self.owners] * _GOLDEN + positions_in_cells / math.e) % 1
        local_sample = self.transects(np.flatnonzero(draws < _SAMPLED_CELLS / self.num_cells))
        a, b, c, d = self._corners.swapaxes(0, 1)
        local_area = cross(c - a, d - b).sum() / 2

        areas, samples = zip(*comm.allgather((local_area, local_sample)), strict=True)
        # Single precision drops the last digits, which depend on the number of ranks.
        self.size = math.sqrt(np.float32(sum(areas)))
        # A rank without cells may not know how many parameters a cell has.
        filled = [sample for sample in samples if len(sample)]
        self.sample = Transects.concatenate(filled or [local_sample])

    @property
    def is_sample_complete(self) -> bool:
        """Whether the mesh is so small that the sample holds all its patches."""
        return self.num_cells <= _SAMPLED_CELLS

    def transects(self, patches: Array) -> Transects:
        """The diagonals of some of this rank's patches."""
        cells = self._cells
        owners = self.owners[patches]
        origins = cells.polygons.corners[cells.polygons.offsets[owners], None]
        return Transects(
            self._corners[patches] + origins, cells.parameters[owners], cells.charts[owners]
        )
