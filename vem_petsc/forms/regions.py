"""Where an integral is taken on one rank: in cells, on the boundary, on interior edges, at points.

A region says what an integrand means there, and visits its entities in batches.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from vem_petsc.batches.batch import Batch, BatchCache, padded, plan_batches
from vem_petsc.batches.points import CellPoints, SidePoints, TracePoints
from vem_petsc.batches.sizes import length_element
from vem_petsc.element.cell.interval import gauss
from vem_petsc.forms.degrees.selection import Degrees
from vem_petsc.forms.expressions.jumps import gap_penalty
from vem_petsc.forms.expressions.restrictions import node_across, on_side
from vem_petsc.forms.expressions.sides import on_sides
from vem_petsc.forms.expressions.translation import nodes_of
from vem_petsc.kernels.linalg import to_lanes
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.symbolic.graph import ZERO, Node
from vem_petsc.utilities.arrays import Array, offsets_of

_Self = TypeVar("_Self", bound="Region")
_Quadrature = tuple[list[CellPoints], Array]


@dataclass(frozen=True)
class EntityBatch:
    """Some entities of a region, which the kernels take together.

    Attributes:
        batches: Their cells; for interior edges, those on each side.
        chart: Which of the region's `charts` they lie in.
        quadrature: Gives the points in each batch, and the weights.
        is_own: Whether each batch's cells are this rank's. Only their rows are assembled here.
        inside: For a cell integral, the class of the quadrature points.
    """

    batches: Sequence[Batch]
    chart: int
    quadrature: Callable[[Degrees], _Quadrature]
    is_own: Sequence[bool] = (True,)
    inside: type[CellPoints] = CellPoints


@dataclass(frozen=True, eq=False)
class Region:
    """Some cells, and the base of the other regions. Every array has a row for each entity.

    Attributes:
        geometry: All the cells.
        charts: The charts that any rank's entities may lie in.
        cells: The cell of each entity.
    """

    measure: ClassVar[str] = "dx"
    geometry: CellGeometry
    charts: Sequence[int]
    cells: Array

    @functools.cached_property
    def key(self) -> Hashable:
        """Equal for regions that are visited alike."""
        return self.measure, *(array.tobytes() for array in self._arrays().values())

    def take(self: _Self, rows: Array | slice) -> _Self:
        """Some of the entities."""
        changes: Any = {name: array[rows] for name, array in self._arrays().items()}
        return dataclasses.replace(self, **changes)

    def touching(self: _Self, is_wanted: Array) -> _Self:
        """The entities that belong to a cell which `is_wanted` marks."""
        return self.take(np.atleast_2d(is_wanted[self.cells].T).any(axis=0))

    def integrand(self, expressions: Sequence[Any], msh: Mesh, chart: int) -> Node:
        """The sum of some UFL expressions, times the measure's density."""
        metric = msh.geometry.metrics[chart]
        return sum((nodes_of(e, msh, metric).item() for e in expressions), ZERO) * metric.density

    def visits(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        """All the entities, for polynomials of `degree` and this kind of points inside cells."""

        def quadrature(batch: Batch, degrees: Degrees) -> _Quadrature:
            relative, weights = batch.quadrature(degrees.quadrature)
            return [inside(batch, relative, degrees.gradients)], weights

        for rows in plan_batches(self.geometry, self.cells, degree):
            batch = cache.get(self.cells[rows])
            yield EntityBatch(
                [batch], batch.chart, functools.partial(quadrature, batch), inside=inside
            )

    def _arrays(self) -> dict[str, Array]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


@dataclass(frozen=True, eq=False)
class Boundary(Region):
    """Some sides, in the order of their cells. `sides` gives the position of each in its cell."""

    measure: ClassVar[str] = "ds"
    sides: Array

    def integrand(self, expressions: Sequence[Any], msh: Mesh, chart: int) -> Node:
        metric = msh.geometry.metrics[chart]
        terms = (nodes_of(each, msh, metric, on_sides=True).item() for each in expressions)
        return on_sides(sum(terms, ZERO)) * length_element(metric)

    def visits(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        # A cell's sides go together. Otherwise each would bring a matrix for the whole cell.
        cells, counts = np.unique(self.cells, return_counts=True)
        firsts = offsets_of(counts)
        for rows in plan_batches(self.geometry, cells, degree, counts):
            sides = self.sides[firsts[rows, None] + np.arange(counts[rows[0]])]
            batch = cache.get(cells[rows], sides)
            yield EntityBatch(
                [batch], batch.chart, functools.partial(_gauss_points, [batch], False)
            )


@dataclass(frozen=True, eq=False)
class InteriorEdges(Region):
    """Edges with two cells, among a rank's own and its halo; see `mesh.neighbours`.

    With n charts in the mesh, the pair of charts a and b counts as the chart a n + b.

    Attributes:
        cells: (edges, 2), on the "+" and the "-" side.
        sides: (edges, 2), the position of the edge in each.
        is_own: (edges, 2), whether each cell is this rank's.
        is_opposed: Whether the two sides run against each other.
        edges: Their positions among all of this rank's edges with two cells.
    """

    measure: ClassVar[str] = "dS"
    sides: Array
    is_own: Array
    is_opposed: Array
    edges: Array

    def integrand(self, expressions: Sequence[Any], msh: Mesh, chart: int) -> Node:
        every = msh.geometry.metrics
        metrics = [every[each] for each in divmod(chart, len(every))]
        node = sum((node_across(each, msh, metrics) for each in expressions), ZERO)
        densities = [on_side(metric.density, side) for side, metric in enumerate(metrics)]
        length = length_element(metrics[0])
        return (node + gap_penalty(node, densities, length)) * length

    def visits(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        keys = *self.is_own.T, self.is_opposed
        for rows in plan_batches(self.geometry, self.cells, degree, *keys):
            pair = [cache.get(self.cells[rows, i], self.sides[rows, i, None]) for i in (0, 1)]
            chart = pair[0].chart * len(self.geometry.metrics) + pair[1].chart
            quadrature = functools.partial(_gauss_points, pair, self.is_opposed[rows[0]])
            yield EntityBatch(pair, chart, quadrature, self.is_own[rows[0]].tolist())


@dataclass(frozen=True, eq=False)
class Points(Region):
    """Points, each of weight 1.

    Attributes:
        relative: (points, 2), in the cell's chart, measured from its first corner.
        sides: The position in its cell of the side that each point lies on, or -1.
        t: Its parameter on that side.
    """

    measure: ClassVar[str] = "dP"
    relative: Array
    sides: Array
    t: Array

    def integrand(self, expressions: Sequence[Any], msh: Mesh, chart: int) -> Node:
        metric = msh.geometry.metrics[chart]
        return sum((nodes_of(each, msh, metric).item() for each in expressions), ZERO)

    def visits(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        def quadrature(batch: Batch, rows: Array, degrees: Degrees) -> _Quadrature:
            relative = batch.frames.to_frame(
                np.ascontiguousarray(batch.spread(self.relative[rows]))
            )
            t = to_lanes(self.t[rows, None])
            if batch.sides is None:
                return [inside(batch, relative, degrees.gradients)], np.ones_like(t)
            return [TracePoints(batch, relative, t, degrees.gradients)], np.ones_like(t)

        for rows in plan_batches(self.geometry, self.cells, degree, self.sides >= 0):
            sides = self.sides[rows, None] if self.sides[rows[0]] >= 0 else None
            batch = cache.get(self.cells[rows], sides)
            yield EntityBatch(
                [batch], batch.chart, functools.partial(quadrature, batch, padded(rows))
            )


def _gauss_points(batches: Sequence[Batch], is_opposed: bool, degrees: Degrees) -> _Quadrature:
    """Gauss points, which the second batch meets in the same order as the first."""
    count = max(batch.shapes.gauss_count(degrees.quadrature) for batch in batches)
    t, weights = gauss(degrees.side_points or count)
    parameters = t, t[::-1] if is_opposed else t
    points: list[CellPoints] = [
        SidePoints(batch, own, degrees.gradients)
        for batch, own in zip(batches, parameters, strict=False)
    ]
    shape = points[0].relative.shape[1:]
    return points, np.broadcast_to(np.tile(weights, shape[1] // len(t))[:, None], shape)
