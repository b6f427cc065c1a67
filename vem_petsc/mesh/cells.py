"""Cells that carry all their own data, so that they can move between ranks."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of

_SIDE_FIELDS = ("vertices", "labels", "is_hanging")
_CELL_FIELDS = ("charts", "parameters", "signs", "indices")


@dataclass(frozen=True)
class Cells:
    """What every mesh generator and reader produces.

    Two sides are one edge if they have the same two vertices and the same label. Their
    parameters must then run over the same points in space, in either direction.

    Attributes:
        polygons: The cells, counter-clockwise, each in its own chart.
        vertices: (sides,), the global id of each corner.
        labels: (sides,), which tell apart edges that join the same two vertices.
        is_hanging: (sides,), whether each corner halves a longer side; see `hanging_nodes`.
        charts: (cells,), each cell's position in the mesh's list of charts.
        parameters: (cells, n), for charts that differ from cell to cell.
        signs: (cells,), -1 where `CellNormal` is opposite to the chart's own normal.
        indices: (cells,), each cell's position in the input.
    """

    polygons: Polygons
    vertices: Array
    labels: Array
    is_hanging: Array
    charts: Array
    parameters: Array
    signs: Array
    indices: Array

    @staticmethod
    def plain(polygons: Polygons, vertices: Array, first_index: int = 0) -> "Cells":
        """Cells in a single chart."""
        count = len(polygons)
        return Cells(
            polygons,
            vertices=np.asarray(vertices, np.int64),
            labels=np.zeros(len(vertices), np.int64),
            is_hanging=np.zeros(len(vertices), bool),
            charts=np.zeros(count, np.int64),
            parameters=np.zeros((count, 0)),
            signs=np.ones(count),
            indices=first_index + np.arange(count),
        )

    @staticmethod
    def empty() -> "Cells":
        """No cells."""
        return Cells.plain(Polygons.straight(np.zeros(1), np.zeros((0, 2))), np.zeros(0))

    @staticmethod
    def concatenate(parts: Sequence["Cells"]) -> "Cells":
        """All the cells of several sets."""
        fields = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in _SIDE_FIELDS + _CELL_FIELDS
        }
        return Cells(Polygons.concatenate([part.polygons for part in parts]), **fields)

    def __len__(self) -> int:
        return len(self.polygons)

    @property
    def is_half(self) -> Array:
        """Whether each side starts or ends at a hanging node."""
        return self.is_hanging | self.is_hanging[self.polygons.following]

    @property
    def is_reversed(self) -> Array:
        """Whether each side runs against its edge, which runs from its lower vertex id upwards."""
        return self.vertices > self.vertices[self.polygons.following]

    def edge_keys(self, sides: Array | slice = slice(None)) -> Array:
        """(sides, 3), equal for the sides of one edge: its lower and higher vertex, its label."""
        start = self.vertices[sides]
        end = self.vertices[self.polygons.following[sides]]
        return np.stack(
            [np.minimum(start, end), np.maximum(start, end), self.labels[sides]], axis=1
        )

    def take(self, cells: Array) -> "Cells":
        """The given cells, in the given order."""
        sides = self.polygons.sides(cells)
        return Cells(
            self.polygons.take(cells),
            **{name: getattr(self, name)[sides] for name in _SIDE_FIELDS},
            **{name: getattr(self, name)[cells] for name in _CELL_FIELDS},
        )

    def split(self, sides: Array, t: Array, vertices: Array, is_hanging: bool = False) -> "Cells":
        """Add the given vertices on `sides` (repeats allowed), at the parameters 0 < t < 1."""
        polygons, order = self.polygons.split(sides, t)
        return dataclasses.replace(
            self,
            polygons=polygons,
            vertices=np.concatenate([self.vertices, vertices])[order],
            labels=np.concatenate([self.labels, self.labels[sides]])[order],
            is_hanging=np.concatenate([self.is_hanging, np.full(len(sides), is_hanging)])[order],
        )

    def pieces(self, offsets: Array, corners: Array, parents: Array, labels: Array) -> "Cells":
        """Parts of the cells `parents`, through the given corners; see `Polygons.pieces`.

        Sides that are new get the label that `labels` gives for their parent.
        """
        polygons, is_old = self.polygons.pieces(offsets, corners)
        return Cells(
            polygons,
            vertices=self.vertices[corners],
            labels=np.where(is_old, self.labels[corners], labels[parents][polygons.owners]),
            is_hanging=np.zeros(len(corners), bool),
            **{name: getattr(self, name)[parents] for name in _CELL_FIELDS},
        )

    def send(self, comm: MPI.Comm, ranks: Array) -> "Cells":
        """Move each cell to its rank, and return the cells that arrive."""
        if comm.size == 1:
            return self
        old = self.polygons
        width = comm.allreduce(self.parameters.shape[1], MPI.MAX)
        cells = self if len(self) else dataclasses.replace(self, parameters=np.zeros((0, width)))
        by_cell = Exchange(comm, ranks)
        by_side = Exchange(comm, ranks[old.owners])
        polygons = Polygons.straight(offsets_of(by_cell.send(old.sizes)), by_side.send(old.corners))
        curved = np.flatnonzero(by_side.send(old.curves >= 0))
        bulges = Exchange(comm, ranks[old.owners[old.curved]]).send(old.side_bulges(old.curved))
        return Cells(
            polygons.bend(curved, bulges),
            **{name: by_side.send(getattr(cells, name)) for name in _SIDE_FIELDS},
            **{name: by_cell.send(getattr(cells, name)) for name in _CELL_FIELDS},
        )
