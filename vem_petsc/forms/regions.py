"""Where an integral is taken on one rank: in cells, on the boundary, on interior edges, at points.

The cells, edges or points of a region are its *entities*. Each kind of region knows how to
translate an integrand, how to divide its entities into batches, and where to put quadrature points.
"""

import collections
import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
from ufl.core.expr import Expr

from vem_petsc.batches.batch import Batch, BatchCache, padded, plan_batches
from vem_petsc.batches.points import CellPoints
from vem_petsc.batches.sizes import OUTWARD, length_element
from vem_petsc.errors import FormError
from vem_petsc.forms.expressions.jumps import gap_penalty
from vem_petsc.forms.expressions.restrictions import node_across, on_side
from vem_petsc.forms.expressions.sides import with_gaps
from vem_petsc.forms.expressions.translation import nodes_of
from vem_petsc.forms.rules import CellRule, EndRule, PointRule, Rule, SideRule
from vem_petsc.kernels.linalg import to_lanes
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.submesh.support import Support
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.graph import ZERO, Node
from vem_petsc.utilities.arrays import Array, offsets_of

_Self = TypeVar("_Self", bound="Region")


@dataclass(frozen=True)
class EntityBatch:
    """Some entities of a region, which the kernels process together.

    Attributes:
        rows: The entities' rows in the region.
        batches: The entities' cells. Interior edges have two batches, for the "+" and "-" sides.
        chart: Which of the region's `charts` the entities lie in.
        rule: Gives the quadrature points and their weights.
        is_own: For each batch, whether its cells are this rank's. A rank assembles only the rows
            of its own cells.
    """

    rows: Array
    batches: Sequence[Batch]
    chart: int
    rule: Rule
    is_own: tuple[bool, ...] = (True,)


@dataclass(frozen=True, eq=False)
class Region:
    """Some cells. This is also the base class of the other regions.

    Every array of a region has one row for each entity.

    Attributes:
        geometry: All the cells.
        charts: The charts that the entities of any rank may lie in.
        cells: The cell of each entity.
    """

    measure: ClassVar[str] = "dx"
    geometry: CellGeometry
    charts: Sequence[int]
    cells: Array

    @functools.cached_property
    def key(self) -> Hashable:
        """A key that is equal for regions of the same kind with the same entities."""
        arrays = map(np.ascontiguousarray, self._arrays().values())
        return self.measure, *(hashlib.sha256(array).digest() for array in arrays)

    @functools.cached_property
    def cell_pairs(self) -> Array:
        """For a region with two cells a < b on each entity, the distinct numbers 2³² a + b."""
        return np.unique(self.cells.min(axis=1).astype(np.int64) << 32 | self.cells.max(axis=1))

    @property
    def kind(self) -> Hashable:
        """A key that is equal for regions that translate an integrand alike."""
        return type(self).__name__, tuple(self.charts)

    def take(self: _Self, rows: Array | slice) -> _Self:
        """The region that has only some of the entities."""
        changes: dict[str, Any] = {name: array[rows] for name, array in self._arrays().items()}
        return dataclasses.replace(self, **changes)

    def touching(self: _Self, is_wanted: Array) -> _Self:
        """The region of the entities that have at least one cell in the mask `is_wanted`."""
        is_touching = is_wanted[self.cells]
        if is_touching.ndim == 2:
            is_touching = is_touching.any(axis=1)
        return self.take(is_touching)

    def integrand(self, expressions: Sequence[Expr], msh: Mesh, chart: int) -> Node:
        """The sum of some UFL expressions in one chart, times the density of the measure."""
        metric = msh.geometry.metrics[chart]
        return _sum_of(expressions, msh, metric) * metric.density

    def entity_batches(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        """All the entities, in batches.

        Args:
            cache: Supplies the batches of cells.
            degree: The degree of the polynomials, which limits the size of a batch.
            inside: The class of the quadrature points inside cells.
        """
        for rows in plan_batches(self.geometry, self.cells, degree):
            batch = cache.get(self.cells[rows])
            yield EntityBatch(rows, [batch], batch.chart, CellRule(inside))

    def _arrays(self) -> dict[str, Array]:
        """The fields that have a row for each entity."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


@dataclass(frozen=True, eq=False)
class Boundary(Region):
    """Some sides on the boundary, sorted by their cells.

    Attributes:
        sides: The position of each side in its cell.
    """

    measure: ClassVar[str] = "ds"
    sides: Array

    def integrand(self, expressions: Sequence[Expr], msh: Mesh, chart: int) -> Node:
        metric = msh.geometry.metrics[chart]
        node = _sum_of(expressions, msh, metric, on_sides=True)
        _refuse_outward(node)
        return with_gaps(node) * length_element(metric)

    def entity_batches(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        # The sides of one cell are integrated together. Otherwise each side would produce a
        # separate matrix for the whole cell.
        cells, counts = np.unique(self.cells, return_counts=True)
        offsets = offsets_of(counts)
        for rows in plan_batches(self.geometry, cells, degree, counts):
            sides_per_cell = counts[rows[0]]
            side_rows = offsets[rows, None] + np.arange(sides_per_cell)
            batch = cache.get(cells[rows], self.sides[side_rows])
            yield EntityBatch(side_rows.ravel(), [batch], batch.chart, SideRule())


@dataclass(frozen=True, eq=False)
class CurveEdges(Boundary):
    """The edges of a curve, each through one of its sides. All gradients are along the curve."""

    def integrand(self, expressions: Sequence[Expr], msh: Mesh, chart: int) -> Node:
        metric = msh.geometry.metrics[chart]
        node = _sum_of(expressions, msh, metric, on_sides=True, is_along=True)
        _refuse_outward(node)
        return with_gaps(node) * length_element(metric)


@dataclass(frozen=True, eq=False)
class InteriorEdges(Region):
    """Edges between two cells. A cell may belong to another rank; see `mesh.neighbours`.

    The two cells may lie in different charts. If the mesh has n charts, the pair of charts (a, b)
    is numbered a n + b, and `charts` holds such numbers.

    Attributes:
        cells: (edges, 2), the cells on the "+" and the "-" side.
        sides: (edges, 2), the position of the edge in each of its cells.
        is_own: (edges, 2), whether each cell is this rank's.
        is_opposed: Whether the two sides run in opposite directions.
        homes: For each subdomain, the side on which its unrestricted functions are read.
    """

    measure: ClassVar[str] = "dS"
    sides: Array
    is_own: Array
    is_opposed: Array
    homes: Mapping[Support, int] = dataclasses.field(default_factory=dict)

    @property
    def kind(self) -> Hashable:
        return super().kind, tuple(self.homes.items())

    def turned(self, is_turned: Array, homes: Mapping[Support, int]) -> "InteriorEdges":
        """The same edges, of which some have their "+" and "-" sides exchanged."""
        pairs = self.cells, self.sides, self.is_own
        cells, sides, is_own = (np.where(is_turned[:, None], x[:, ::-1], x) for x in pairs)
        return dataclasses.replace(self, cells=cells, sides=sides, is_own=is_own, homes=homes)

    def integrand(self, expressions: Sequence[Expr], msh: Mesh, chart: int) -> Node:
        metrics = _pair_of_metrics(msh, chart)
        node = sum((node_across(e, msh, metrics, False, self.homes) for e in expressions), ZERO)
        _refuse_outward(node)

        densities = [on_side(metric.density, side) for side, metric in enumerate(metrics)]
        length = length_element(metrics[0])
        return (node + gap_penalty(node, densities, length)) * length

    def entity_batches(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        keys = *self.is_own.T, self.is_opposed
        for rows in plan_batches(self.geometry, self.cells, degree, *keys):
            plus = cache.get(self.cells[rows, 0], self.sides[rows, 0, None])
            minus = cache.get(self.cells[rows, 1], self.sides[rows, 1, None])
            chart = plus.chart * len(self.geometry.metrics) + minus.chart

            rule = SideRule(bool(self.is_opposed[rows[0]]))
            is_own = tuple(self.is_own[rows[0]].tolist())
            yield EntityBatch(rows, [plus, minus], chart, rule, is_own)


@dataclass(frozen=True, eq=False)
class Points(Region):
    """Points, each of weight 1.

    Attributes:
        relative: (points, 2), in the cell's chart, measured from the cell's first corner.
        sides: The position in the cell of the side that a point lies on, or -1 for an inner point.
        t: The point's parameter on that side.
        is_along: Whether the points are those of a curve, along which all gradients are taken.
    """

    measure: ClassVar[str] = "dP"
    relative: Array
    sides: Array
    t: Array
    is_along: bool = False

    @property
    def kind(self) -> Hashable:
        return super().kind, self.is_along

    def integrand(self, expressions: Sequence[Expr], msh: Mesh, chart: int) -> Node:
        node = _sum_of(expressions, msh, msh.geometry.metrics[chart], self.is_along, self.is_along)
        _refuse_outward(node)
        return node

    def entity_batches(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        is_on_side = self.sides >= 0
        for rows in plan_batches(self.geometry, self.cells, degree, is_on_side):
            sides = self.sides[rows, None] if is_on_side[rows[0]] else None
            batch = cache.get(self.cells[rows], sides)
            relative = to_lanes(self.relative[padded(rows)])
            t = to_lanes(self.t[padded(rows), None])
            rule = PointRule(relative, t, inside)
            yield EntityBatch(rows, [batch], batch.chart, rule)


@dataclass(frozen=True, eq=False)
class Ends(Region):
    """Vertices, each of weight 1, and each as an end of a side.

    Attributes:
        sides: The position of each side in its cell.
        t: The parameter of the vertex on that side, which is 0 or 1.
        is_along: Whether the vertices are those of a curve, along which all gradients are taken.
        has_normal: Whether they are the curve's ends, at which it has a `FacetNormal`.
    """

    measure: ClassVar[str] = "dP"

    sides: Array
    t: Array
    is_along: bool
    has_normal: bool

    @property
    def kind(self) -> Hashable:
        return super().kind, self.is_along, self.has_normal

    def integrand(self, expressions: Sequence[Expr], msh: Mesh, chart: int) -> Node:
        node = _sum_of(expressions, msh, msh.geometry.metrics[chart], self.is_along, self.is_along)
        if not self.has_normal:
            _refuse_outward(node)
        return node

    def entity_batches(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        for rows in plan_batches(self.geometry, self.cells, degree, self.t):
            batch = cache.get(self.cells[rows], self.sides[rows, None])
            yield EntityBatch(rows, [batch], batch.chart, EndRule((int(self.t[rows[0]]),)))


@dataclass(frozen=True, eq=False)
class JointPoints(Region):
    """Vertices between two edges of a curve. The arrays and `charts` are as in `InteriorEdges`.

    Attributes:
        t: (vertices, 2), the parameter of the vertex on the "+" and on the "-" side.
    """

    measure: ClassVar[str] = "dS"

    sides: Array
    is_own: Array
    t: Array

    def integrand(self, expressions: Sequence[Expr], msh: Mesh, chart: int) -> Node:
        metrics = _pair_of_metrics(msh, chart)
        homes = collections.defaultdict[Support, int](int)
        return sum((node_across(e, msh, metrics, True, homes) for e in expressions), ZERO)

    def entity_batches(
        self, cache: BatchCache, degree: int, inside: type[CellPoints]
    ) -> Iterator[EntityBatch]:
        for rows in plan_batches(self.geometry, self.cells, degree, *self.is_own.T, *self.t.T):
            plus, minus = (
                cache.get(self.cells[rows, i], self.sides[rows, i, None]) for i in (0, 1)
            )
            chart = plus.chart * len(self.geometry.metrics) + minus.chart
            rule = EndRule(tuple(self.t[rows[0]].tolist()))
            is_own = tuple(self.is_own[rows[0]].tolist())
            yield EntityBatch(rows, [plus, minus], chart, rule, is_own)


def _sum_of(
    expressions: Sequence[Expr],
    msh: Mesh,
    metric: Metric,
    on_sides: bool = False,
    is_along: bool = False,
) -> Node:
    """The sum of some scalar UFL expressions in one chart."""
    nodes = (nodes_of(e, msh, metric, on_sides, is_along).item() for e in expressions)
    return sum(nodes, ZERO)


def _pair_of_metrics(msh: Mesh, charts: int) -> list[Metric]:
    """The metrics on the "+" and the "-" side, given the number of their pair of charts."""
    return [msh.geometry.metrics[chart] for chart in divmod(charts, len(msh.geometry.metrics))]


def _refuse_outward(node: Node) -> None:
    if any(symbol.source is OUTWARD for symbol in node.symbols):
        raise FormError("the FacetNormal of a submesh of edges has a meaning only in its ds or dS.")
