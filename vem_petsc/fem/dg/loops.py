"""The compiled loops of `CellPolynomials` and `CellMass`.

All *dofs* are arrays (dofs of a cell, cells) of stored moments; see `families.scalar`. So the
coefficient of the basis polynomial j > 0 is `dofs[j] - dofs[0]`. The arguments `points` and `table`
are the `Samples`, and `offsets` and `vertices` list the vertices of each cell.
"""

import numpy as np
from numba import float64, int64

from vem_petsc.element.cell.basis import dimension
from vem_petsc.kernels.compilation import inline, kernel, subroutine
from vem_petsc.utilities.arrays import Array

# A polynomial above degree 1 may meet its neighbours, and still swing inside its cell. So each of
# its higher coefficients counts as a jump too, at this share of its size.
_JUMP_PER_COEFFICIENT = 1 / 3
_NUM_LINEAR = dimension(1)

# The four numbers that a vertex has for a field. The maxima are stored with a minus sign, so that
# one reduction by the minimum serves all four.
NUM_RANGES = 4
_LEAST_MEAN, _MINUS_GREATEST_MEAN, _LEAST_VALUE, _MINUS_GREATEST_VALUE = range(NUM_RANGES)

_DOFS = float64[:, :]
_NUMBERS = float64[::1]
_TABLE = float64[:, ::1]
_SAMPLES = int64[::1], _TABLE
_CORNERS = int64[::1], int64[::1]


@inline
def _value(dofs: Array, cell: int, table: Array, point: int) -> float:
    """A cell's polynomial at a sample point."""
    first = dofs[0, cell]
    rest = 0.0
    for j in range(table.shape[1]):
        rest += table[point, j] * (dofs[j + 1, cell] - first)
    return first + rest


@inline
def _mean(dofs: Array, cell: int, weights: Array) -> float:
    """A cell's mean, which is exact for a constant."""
    first = dofs[0, cell]
    rest = 0.0
    for j in range(1, len(dofs)):
        rest += weights[j, cell] * (dofs[j, cell] - first)
    return first + rest


@inline
def _scale_cell(dofs: Array, cell: int, mean: float, factor: float) -> None:
    if factor != 1:
        for j in range(len(dofs)):
            dofs[j, cell] = mean + factor * (dofs[j, cell] - mean)


@inline
def _factor(change: float, room: float) -> float:
    """The greatest θ from 0 to 1 with θ × change ≤ room, or 0 if there is no room."""
    if change <= room:
        return 1.0
    return room / change if room > 0 else 0.0


@kernel(float64[:, :, ::1], _DOFS, _DOFS)
def multiply(blocks: Array, dofs: Array, out: Array) -> None:
    """Write the product of each cell's matrix and its dofs into `out`."""
    for cell in range(len(blocks)):
        for i in range(len(dofs)):
            total = 0.0
            for j in range(len(dofs)):
                total += blocks[cell, i, j] * dofs[j, cell]
            out[i, cell] = total


@kernel(_DOFS, _TABLE, _NUMBERS)
def find_means(dofs: Array, weights: Array, means: Array) -> None:
    """Fill `means` with the mean of each cell."""
    for cell in range(len(means)):
        means[cell] = _mean(dofs, cell, weights)


@kernel(_DOFS, *_SAMPLES, _NUMBERS, _NUMBERS)
def find_extremes(dofs: Array, points: Array, table: Array, least: Array, greatest: Array) -> None:
    """Fill `least` and `greatest` with the extremes of each cell."""
    for cell in range(len(least)):
        low = np.inf
        high = -np.inf
        for point in range(points[cell], points[cell + 1]):
            value = _value(dofs, cell, table, point)
            low = min(low, value)
            high = max(high, value)
        least[cell] = low
        greatest[cell] = high


@kernel(_DOFS, *[_NUMBERS] * 5)
def limit_bounds(
    dofs: Array, means: Array, least: Array, greatest: Array, lower: Array, upper: Array
) -> None:
    """Scale each cell towards its mean, until its extremes lie between its bounds."""
    for cell, mean in enumerate(means):
        below = _factor(mean - least[cell], mean - lower[cell])
        above = _factor(greatest[cell] - mean, upper[cell] - mean)
        _scale_cell(dofs, cell, mean, min(below, above))


@kernel(_NUMBERS, *_CORNERS, _NUMBERS)
def least_at_vertices(values: Array, offsets: Array, vertices: Array, least: Array) -> None:
    """Lower each vertex's entry of `least` to the values of its cells."""
    for cell in range(len(values)):
        for corner in range(offsets[cell], offsets[cell + 1]):
            least[vertices[corner]] = min(least[vertices[corner]], values[cell])


@kernel(_NUMBERS, *_CORNERS, _NUMBERS)
def least_in_cells(values: Array, offsets: Array, vertices: Array, least: Array) -> None:
    """Lower each cell's entry of `least` to the values of its vertices."""
    for cell in range(len(least)):
        for corner in range(offsets[cell], offsets[cell + 1]):
            least[cell] = min(least[cell], values[vertices[corner]])


@kernel(_DOFS, _NUMBERS, *_SAMPLES, *_CORNERS, _DOFS)
def find_ranges(
    dofs: Array,
    means: Array,
    points: Array,
    table: Array,
    offsets: Array,
    vertices: Array,
    ranges: Array,
) -> None:
    """Widen each vertex's ranges to the means of its cells, and to their values at the vertex."""
    for cell, mean in enumerate(means):
        for corner in range(offsets[cell], offsets[cell + 1]):
            value = _value(dofs, cell, table, points[cell] + corner - offsets[cell])
            seen = ranges[vertices[corner]]
            seen[_LEAST_MEAN] = min(seen[_LEAST_MEAN], mean)
            seen[_MINUS_GREATEST_MEAN] = min(seen[_MINUS_GREATEST_MEAN], -mean)
            seen[_LEAST_VALUE] = min(seen[_LEAST_VALUE], value)
            seen[_MINUS_GREATEST_VALUE] = min(seen[_MINUS_GREATEST_VALUE], -value)


@inline
def _largest_jump(dofs: Array, cell: int, corners: Array, ranges: Array) -> float:
    jump = 0.0
    for vertex in corners:
        jump = max(jump, -ranges[vertex, _MINUS_GREATEST_VALUE] - ranges[vertex, _LEAST_VALUE])
    for j in range(_NUM_LINEAR, len(dofs)):
        jump = max(jump, _JUMP_PER_COEFFICIENT * abs(dofs[j, cell] - dofs[0, cell]))
    return jump


@subroutine
def _slope_factor(
    dofs: Array, cell: int, mean: float, points: Array, table: Array, corners: Array, ranges: Array
) -> float:
    """The factor that brings each corner within its vertex's means, and the rest within all."""
    factor = 1.0
    lowest = highest = mean
    for i, point in enumerate(range(points[cell], points[cell + 1])):
        lower, upper = lowest, highest
        if i < len(corners):
            lower = ranges[corners[i], _LEAST_MEAN]
            upper = -ranges[corners[i], _MINUS_GREATEST_MEAN]
            lowest = min(lowest, lower)
            highest = max(highest, upper)

        value = _value(dofs, cell, table, point)
        factor = min(factor, _factor(value - mean, upper - mean))
        factor = min(factor, _factor(mean - value, mean - lower))
    return factor


@kernel(_DOFS, _TABLE, *_SAMPLES, *_CORNERS, _DOFS, _NUMBERS)
def limit_slopes(
    dofs: Array,
    weights: Array,
    points: Array,
    table: Array,
    offsets: Array,
    vertices: Array,
    ranges: Array,
    tolerances: Array,
) -> None:
    """Limit each cell whose largest jump exceeds its tolerance."""
    for cell, tolerance in enumerate(tolerances):
        corners = vertices[offsets[cell] : offsets[cell + 1]]
        if _largest_jump(dofs, cell, corners, ranges) <= tolerance:
            continue

        mean = _mean(dofs, cell, weights)
        factor = _slope_factor(dofs, cell, mean, points, table, corners, ranges)
        if factor < 1 and len(dofs) > _NUM_LINEAR:
            # Scaling the whole polynomial would often leave nothing of its slope.
            for j in range(_NUM_LINEAR, len(dofs)):
                dofs[j, cell] = dofs[0, cell]
            shift = mean - _mean(dofs, cell, weights)
            for j in range(len(dofs)):
                dofs[j, cell] += shift
            factor = _slope_factor(dofs, cell, mean, points, table, corners, ranges)
        _scale_cell(dofs, cell, mean, factor)
