"""The polynomials of a DG function, cell by cell: their means, their extremes and their neighbours.

Every limiter here replaces a cell's polynomial u by ū + θ (u - ū), where ū is the cell's mean and
the *factor* θ lies between 0 and 1. So the mean is kept, whatever the cell's shape and the metric.

The factor for slopes follows Kuzmin's vertex-based limiter. At each corner, u must lie between the
least and the greatest mean of the cells around that vertex. That rule alone would clip every smooth
extremum, and most cells on a boundary. So the bounds are widened in two ways:

1. If all the cells at a vertex pass a bound, they may pass it by a few times the least of their
   excesses. Beside a jump, the cells on the flat side have no excess, so the bound stays sharp.
2. A cell may pass a bound by a small share of its own variation.

In a smooth solution, the values at a vertex differ by O(hᵏ⁺¹). A cell is then limited only if its
whole variation is that small, and so the limiter keeps the order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from numba import float64, int64
from ufl.core.expr import Expr

from vem_petsc.batches.batch import Batch, batches
from vem_petsc.batches.points import CellPoints
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.families.family import Projection
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.operators import add_product
from vem_petsc.fem.dg.projection import check_discontinuous
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.form import Form
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.index_map import combine
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of
from vem_petsc.utilities.cache import cached

_COMMON_EXCESS = 3.0  # The multiple of the least excess at a vertex that all its cells may have.
_SHARE_OF_VARIATION = 0.01  # The share of its own variation by which a cell may pass a bound.


class CellPolynomials:
    """The operations from which limiters are made, for a scalar space of DG elements.

    The methods work on arrays of *dofs* (dofs of a cell, cells), which `dofs` gives. Such arrays
    may be added to each other, and be added to or multiplied by an array with a number for each
    cell. The result stands for the sum or the product of the polynomials.

    The extremes of a cell are taken at its corners. Above degree 1, and in a curved cell, they are
    also taken at the quadrature points of degree 2k inside, and of degrees 2k to 2k + 3 on the
    sides.

    Args:
        V: The space.
        weight: A positive weight for the means.
    """

    def __init__(self, V: FunctionSpace, weight: Expr | float = 1.0) -> None:
        check_discontinuous(V, "CellPolynomials")
        if len(V.families) > 1:
            raise FormError("CellPolynomials needs a scalar space, which serves each component.")
        self._topology = V.mesh.topology
        self._size = dimension(V.families[0].degree)
        self._samples = _samples(V.mesh, V.families[0].degree)

        # The weights come from the mass matrix, so that they agree with it to rounding.
        mass = Form(weight * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
        integrals = np.zeros(len(V.layout))
        add_product(integrals, mass, np.ones(len(V.layout)))
        self.weigh(integrals.reshape(-1, self._size).T)

    def weigh(self, integrals: Array) -> None:
        """Define the means by the integrals of the basis functions, as an array like `dofs`.

        :meta private:
        """
        self._areas = integrals.sum(axis=0)
        self._weights = np.ascontiguousarray(integrals / self._areas)

    @property
    def areas(self) -> Array:
        """The integral of the weight over each cell."""
        return self._areas

    def dofs(self, u: Function, component: int = 0) -> Array:
        """A view of one component's dofs. Writing into the view changes `u`."""
        dofs = cell_dofs(u.function_space, u.x.array, component)
        if dofs.shape != self._weights.shape or u.function_space.mesh.topology is not self._topology:
            raise FormError(f"{u.name!r} has another degree or mesh than these CellPolynomials.")
        return dofs

    def means(self, dofs: Array) -> Array:
        """The mean in each cell."""
        means = np.empty(len(self._areas))
        _means(self._checked(dofs), self._weights, means)
        return means

    def extremes(self, dofs: Array) -> tuple[Array, Array]:
        """The least and the greatest value in each cell."""
        least, greatest = np.empty((2, len(self._areas)))
        _extremes(self._checked(dofs), *self._samples, least, greatest)
        return least, greatest

    def least_nearby(self, values: Array) -> Array:
        """For each cell, the least value of the cells that share a vertex with it. Collective."""
        topology = self._topology
        values = np.array(np.broadcast_to(values, self._areas.shape), float)
        at_vertices = np.full(len(topology.index_map(0)), np.inf)
        _least_at_vertices(values, *self._corners, at_vertices)
        at_vertices = combine(topology.index_map(0), at_vertices, np.minimum)
        _least_in_cells(at_vertices, *self._corners, values)
        return values

    def slope_factors(self, fields: Sequence[Array]) -> Array:
        """The factors (fields, cells) that remove the oscillations of some fields. Collective."""
        vertices = self._topology.index_map(0)
        stacked = np.array([self._checked(dofs) for dofs in fields])
        means = np.array([self.means(dofs) for dofs in stacked])
        at_corners = np.empty((len(self._topology.side_vertices), len(fields)))

        ranges = np.full((len(vertices), len(fields), 4), np.inf)
        _vertex_ranges(stacked, means, *self._samples, *self._corners, at_corners, ranges)
        ranges = combine(vertices, ranges, np.minimum)

        factors = np.empty_like(means)
        _slope_factors(at_corners, means, ranges, *self._corners, factors)
        return factors

    def bound_factors(
        self, dofs: Array, lower: npt.ArrayLike = -np.inf, upper: npt.ArrayLike = np.inf
    ) -> Array:
        """The factors that bring each cell between two bounds, by Zhang and Shu's rule.

        A bound is a number, or an array with one for each cell. A cell whose mean lies outside the
        bounds gets the factor 0.
        """
        factors = np.empty(len(self._areas))
        lower, upper = (np.full(len(factors), bound, float) for bound in (lower, upper))
        _bound_factors(self.means(dofs), *self.extremes(dofs), lower, upper, factors)
        return factors

    def scale(self, dofs: Array, factors: Array) -> None:
        """Replace each cell's polynomial u by ū + θ (u - ū), in place."""
        factors = np.full(len(self._areas), factors, float)
        _scale(self._checked(dofs), self.means(dofs), factors)

    @property
    def _corners(self) -> tuple[Array, Array]:
        """The vertices of all cells, as a ragged array with its offsets."""
        return self._topology.polygons.offsets, self._topology.side_vertices

    def _checked(self, dofs: Array) -> Array:
        """The kernels check no bounds, so the arrays' shapes must be right."""
        if dofs.shape != self._weights.shape:
            raise ValueError(f"the dofs must have the shape {self._weights.shape}.")
        return dofs


def cell_dofs(V: FunctionSpace, array: Array, component: int) -> Array:
    """One DG component of a local array, as a view (dofs of a cell, cells)."""
    dofs = V.maps[component].entity_dofs[2]
    if dofs.size == 0:
        return np.zeros(dofs.shape).T
    first = dofs.flat[0]
    step = dofs.flat[1] - first if dofs.size > 1 else 1
    return array[first::step][: dofs.size].reshape(dofs.shape).T


class _Samples(NamedTuple):
    """The basis at the points where the cells' extremes are sought. The corners come first.

    Attributes:
        offsets: The points of cell c are the rows `offsets[c]` to `offsets[c + 1]` of the table.
        table: (points, dofs of a cell - 1), the orthonormal polynomials without the constant one.
    """

    offsets: Array
    table: Array


@cached
def _samples(msh: Mesh, degree: int) -> _Samples:
    geometry = msh.geometry
    all_cells = np.arange(len(geometry.cells))
    if degree == 0:
        offsets = geometry.cells.polygons.offsets
        return _Samples(offsets, np.zeros((offsets[-1], 0)))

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
    return _Samples(offsets, whole)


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


_DOFS = float64[:, :]
_NUMBERS = float64[::1]
_SAMPLES = int64[::1], float64[:, ::1]
_CORNERS = int64[::1], int64[::1]


@inline
def _value(dofs: Array, cell: int, table: Array, point: int) -> float:
    """A cell's polynomial at a point. The dofs are stored moments; see `families.scalar`."""
    first = dofs[0, cell]
    value = 0.0
    for j in range(table.shape[1]):
        value += table[point, j] * (dofs[j + 1, cell] - first)
    return first + value


@kernel(_DOFS, float64[:, ::1], _NUMBERS)
def _means(dofs: Array, weights: Array, means: Array) -> None:
    # The first dof is subtracted from the others, so that a constant has its exact mean.
    for cell in range(len(means)):
        first = dofs[0, cell]
        rest = 0.0
        for j in range(1, len(dofs)):
            rest += weights[j, cell] * (dofs[j, cell] - first)
        means[cell] = first + rest


@kernel(_DOFS, *_SAMPLES, _NUMBERS, _NUMBERS)
def _extremes(dofs: Array, offsets: Array, table: Array, least: Array, greatest: Array) -> None:
    for cell in range(len(least)):
        low = np.inf
        high = -np.inf
        for point in range(offsets[cell], offsets[cell + 1]):
            value = _value(dofs, cell, table, point)
            low = min(low, value)
            high = max(high, value)
        least[cell] = low
        greatest[cell] = high


@kernel(_DOFS, _NUMBERS, _NUMBERS)
def _scale(dofs: Array, means: Array, factors: Array) -> None:
    for cell in range(len(means)):
        if factors[cell] != 1:
            for j in range(len(dofs)):
                dofs[j, cell] = means[cell] + factors[cell] * (dofs[j, cell] - means[cell])


@inline
def _factor(change: float, room: float) -> float:
    """The greatest θ from 0 to 1 with θ × change ≤ room, or 0 if there is no room."""
    if change <= room:
        return 1.0
    return room / change if room > 0 else 0.0


@kernel(*[_NUMBERS] * 6)
def _bound_factors(
    means: Array, least: Array, greatest: Array, lower: Array, upper: Array, factors: Array
) -> None:
    for cell, mean in enumerate(means):
        below = _factor(mean - least[cell], mean - lower[cell])
        above = _factor(greatest[cell] - mean, upper[cell] - mean)
        factors[cell] = min(below, above)


@kernel(_NUMBERS, *_CORNERS, _NUMBERS)
def _least_at_vertices(values: Array, offsets: Array, vertices: Array, least: Array) -> None:
    for cell in range(len(values)):
        for corner in range(offsets[cell], offsets[cell + 1]):
            least[vertices[corner]] = min(least[vertices[corner]], values[cell])


@kernel(_NUMBERS, *_CORNERS, _NUMBERS)
def _least_in_cells(values: Array, offsets: Array, vertices: Array, least: Array) -> None:
    for cell in range(len(least)):
        for corner in range(offsets[cell], offsets[cell + 1]):
            least[cell] = min(least[cell], values[vertices[corner]])


# The four numbers that a vertex has for a field. The maxima are stored with a minus sign, so that
# one reduction by the minimum serves all four.
_LEAST_MEAN, _MINUS_GREATEST_MEAN, _LEAST_VALUE, _MINUS_GREATEST_VALUE = range(4)
_BY_FIELD = float64[:, ::1]
_BLOCKS = float64[:, :, ::1]


@kernel(_BLOCKS, _BY_FIELD, *_SAMPLES, *_CORNERS, _BY_FIELD, _BLOCKS)
def _vertex_ranges(
    fields: Array,
    means: Array,
    point_offsets: Array,
    table: Array,
    offsets: Array,
    vertices: Array,
    at_corners: Array,
    ranges: Array,
) -> None:
    """Evaluate the fields at the corners, and find the ranges of means and values at the vertices."""
    for cell in range(len(offsets) - 1):
        for corner in range(offsets[cell], offsets[cell + 1]):
            point = point_offsets[cell] + corner - offsets[cell]
            for field in range(len(fields)):
                mean = means[field, cell]
                value = _value(fields[field], cell, table, point)
                at_corners[corner, field] = value

                seen = ranges[vertices[corner], field]
                seen[_LEAST_MEAN] = min(seen[_LEAST_MEAN], mean)
                seen[_MINUS_GREATEST_MEAN] = min(seen[_MINUS_GREATEST_MEAN], -mean)
                seen[_LEAST_VALUE] = min(seen[_LEAST_VALUE], value)
                seen[_MINUS_GREATEST_VALUE] = min(seen[_MINUS_GREATEST_VALUE], -value)


@kernel(_BY_FIELD, _BY_FIELD, _BLOCKS, *_CORNERS, _BY_FIELD)
def _slope_factors(
    at_corners: Array, means: Array, ranges: Array, offsets: Array, vertices: Array, factors: Array
) -> None:
    for cell in range(len(offsets) - 1):
        for field in range(len(means)):
            mean = means[field, cell]
            variation = 0.0
            for corner in range(offsets[cell], offsets[cell + 1]):
                variation = max(variation, abs(at_corners[corner, field] - mean))
            allowance = _SHARE_OF_VARIATION * variation

            factor = 1.0
            for corner in range(offsets[cell], offsets[cell + 1]):
                seen = ranges[vertices[corner], field]
                lower = seen[_LEAST_MEAN]
                upper = -seen[_MINUS_GREATEST_MEAN]
                lower -= _COMMON_EXCESS * max(lower + seen[_MINUS_GREATEST_VALUE], 0.0)
                upper += _COMMON_EXCESS * max(seen[_LEAST_VALUE] - upper, 0.0)

                change = at_corners[corner, field] - mean
                room = upper - mean if change > 0 else mean - lower
                factor = min(factor, _factor(abs(change), room + allowance))
            factors[field, cell] = factor
