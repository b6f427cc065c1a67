"""Lines across the cells, along which a form measures how fast its coefficients vary."""

import math
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array, cross, rows_of

_SAMPLED_CELLS = 96
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples fall evenly on any structured numbering.


@dataclass(frozen=True)
class Transects:
    """The two diagonals of each of some patches.

    Attributes:
        corners: (patches, 4, 2), in the chart.
        parameters: (patches, n), those of their cells.
        charts: (patches,).
    """

    corners: Array
    parameters: Array
    charts: Array

    def __len__(self) -> int:
        return len(self.corners)

    def take(self, rows: Array) -> "Transects":
        """The given patches."""
        return Transects(self.corners[rows], self.parameters[rows], self.charts[rows])

    @property
    def lengths(self) -> Array:
        """The longer diagonal of each patch."""
        return np.linalg.norm(self.corners[:, 2:] - self.corners[:, :2], axis=2).max(axis=1)

    def points(self, t: Array) -> ChartPoints:
        """Points (t, diagonals, patches). They avoid the sides, along which data may jump."""
        corners = self.corners.T
        drawn_in = 0.98 * corners + 0.02 * corners.mean(axis=1, keepdims=True)
        starts = drawn_in[:, None, :2]
        ends = drawn_in[:, None, 2:]
        return ChartPoints(starts + t[:, None, None] * (ends - starts), self.parameters.T)


class MeshSummary:
    """What every rank knows of the whole mesh, so that it can choose a scheme without MPI.

    Attributes:
        owners: The cell of each of this rank's patches.
        num_cells: The number of cells on all ranks.
        size: The square root of their total area in the charts.
        sample: Some patches from all over the mesh; the same on any number of ranks.
    """

    def __init__(self, comm: MPI.Comm, cells: Cells, patches: Polygons, offsets: Array) -> None:
        self._cells = cells
        self.owners = rows_of(offsets)
        self._corners = corners = patches.corners.reshape(-1, 4, 2)
        self.num_cells = comm.allreduce(len(cells))
        positions = np.arange(len(corners)) - offsets[self.owners]
        lots = (cells.indices[self.owners] * _GOLDEN + positions / math.e) % 1
        own = self.transects(np.flatnonzero(lots < _SAMPLED_CELLS / self.num_cells))
        area = cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]).sum() / 2

        areas, parts = zip(*comm.allgather((area, own)), strict=True)
        # Single precision drops the last digits, which depend on the number of ranks.
        self.size = math.sqrt(np.float32(sum(areas)))
        fields = [vars(part).values() for part in [p for p in parts if len(p)] or [own]]
        self.sample = Transects(*map(np.concatenate, zip(*fields, strict=True)))

    def transects(self, patches: Array) -> Transects:
        """The diagonals of some of this rank's patches."""
        cells = self._cells
        owners = self.owners[patches]
        origins = cells.polygons.corners[cells.polygons.offsets[owners], None]
        return Transects(
            self._corners[patches] + origins, cells.parameters[owners], cells.charts[owners]
        )
