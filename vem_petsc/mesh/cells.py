"""Cells that carry all their own data, so that they can move between ranks.

A cell has *corners* and *sides*, which are its own, and side i starts at corner i. The mesh has
*vertices* and *edges*, which cells share. Each corner lies at a vertex, and each side on an edge.
"""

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
    """Some cells of a mesh. Every mesh generator and every reader produces this record.

    Two sides lie on the same edge if they have the same two vertices and the same label. Equal
    parameters along the two sides, counted from the same vertex, must then give the same point in
    space.

    Attributes:
        polygons: The cells, counter-clockwise, each in the coordinates of its chart.
        vertices: (sides,), the global id of the vertex at each corner.
        labels: (sides,), integers that tell apart edges that join the same two vertices.
        is_hanging: (sides,), whether each corner is a hanging node; see `refinement.hanging_nodes`.
        charts: (cells,), the position of each cell's chart in the mesh's list of charts.
        parameters: (cells, n), the data of a chart that differs from cell to cell.
        signs: (cells,), -1 where `CellNormal` is opposite to the chart's own normal, and else 1.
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
        """Cells in a single chart, with all labels 0. Their indices count up from `first_index`."""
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
        """A record without cells."""
        return Cells.plain(Polygons.straight(np.zeros(1), np.zeros((0, 2))), np.zeros(0))

    @staticmethod
    def concatenate(parts: Sequence["Cells"]) -> "Cells":
        """The cells of several records, end to end."""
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
        """Whether each side runs against its edge. An edge starts at its lower vertex id."""
        return self.vertices > self.vertices[self.polygons.following]

    def edge_keys(self, sides: Array | slice = slice(None)) -> Array:
        """(sides, 3), what identifies each side's edge: lower vertex, higher vertex and label."""
        starts = self.vertices[sides]
        ends = self.vertices[self.polygons.following[sides]]
        columns = np.minimum(starts, ends), np.maximum(starts, ends), self.labels[sides]
        return np.stack(columns, axis=1)

    def take(self, cells: Array) -> "Cells":
        """The given cells, in the given order."""
        sides = self.polygons.sides(cells)
        return Cells(
            self.polygons.take(cells),
            **{name: getattr(self, name)[sides] for name in _SIDE_FIELDS},
            **{name: getattr(self, name)[cells] for name in _CELL_FIELDS},
        )

    def split(self, sides: Array, t: Array, vertices: Array, is_hanging: bool = False) -> "Cells":
        """Insert `vertices` into `sides`, at the parameters 0 < t < 1. A side may be repeated."""
        polygons, order = self.polygons.split(sides, t)
        return dataclasses.replace(
            self,
            polygons=polygons,
            vertices=np.concatenate([self.vertices, vertices])[order],
            labels=np.concatenate([self.labels, self.labels[sides]])[order],
            is_hanging=np.concatenate([self.is_hanging, np.full(len(sides), is_hanging)])[order],
        )

    def pieces(self, offsets: Array, corners: Array, parents: Array, labels: Array) -> "Cells":
        """Cut cells into new cells, whose corners are among the old ones; see `Polygons.pieces`.

        Args:
            offsets: New cell p has the corners corners[offsets[p]:offsets[p + 1]].
            corners: Corners of the old cells.
            parents: For each new cell, the old cell that contains it.
            labels: For each old cell, the label of the new sides that cut through it.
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

        # A rank without cells may not know how many parameters a cell has.
        width = comm.allreduce(self.parameters.shape[1], MPI.MAX)
        cells = self if len(self) else dataclasses.replace(self, parameters=np.zeros((0, width)))

        old = self.polygons
        by_cell = Exchange(comm, ranks)
        by_side = Exchange(comm, ranks[old.owners])
        polygons = Polygons.straight(offsets_of(by_cell.send(old.sizes)), by_side.send(old.corners))
        curved = np.flatnonzero(by_side.send(old.curves >= 0))
        by_curved_side = Exchange(comm, ranks[old.owners[old.curved]])
        bulges = by_curved_side.send(old.side_bulges(old.curved))
        return Cells(
            polygons.bend(curved, bulges),
            **{name: by_side.send(getattr(cells, name)) for name in _SIDE_FIELDS},
            **{name: by_cell.send(getattr(cells, name)) for name in _CELL_FIELDS},
        )
