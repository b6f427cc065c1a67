"""Quadrature inside and around a batch of cells that have the same numbers of sides and patches."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import boolean, float64, int64

from vem_petsc.element.cell import coons
from vem_petsc.element.cell.interval import gauss, gauss_jacobi, lagrange
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.kernels.compilation import kernel
from vem_petsc.kernels.linalg import add_product, empty, product, shared, to_lanes, transpose, zeros
from vem_petsc.kernels.machine import python_call
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array

# The number of extra Gauss points on a curved side, where the integrand has a higher degree in the
# side's parameter.
_CURVED_EXTRA_POINTS = 4
# The number of extra points in a thin cell. There the rounding error of a curved side is large
# against the cell's height. That error is a polynomial of degree 16, which the rule must integrate.
_THIN_EXTRA_POINTS = 8


class Quadrature(NamedTuple):
    """A quadrature rule in each cell.

    Attributes:
        points: The points (2, groups, points, WIDTH).
        weights: The weights (groups, points, WIDTH).
    """

    points: Array
    weights: Array


class _Grid(NamedTuple):
    """The numbers of Gauss points of a patch, by u and by v. Those by v may be Gauss-Jacobi's."""

    along: int
    across: int
    is_jacobi: bool

    @property
    def rules(self) -> list[tuple[Array, Array]]:
        """The points and the weights by u, and those by v."""
        rule_across = gauss_jacobi if self.is_jacobi else gauss
        return [gauss(self.along), rule_across(self.across)]


@dataclass(frozen=True)
class Shapes:
    """The geometry, in lanes, of cells that have equally many sides and equally many patches.

    Each cell is measured from its first corner. The methods return points with the two coordinates
    on the first axis, as arrays (2, groups, points, WIDTH).

    Attributes:
        sides: The control points (2, sides, 2 or more) of the sides: both ends, followed by the
            bulge if any side is curved.
        patches: The control points (2, patches, 4 or more) of the patches: the corners, followed by
            `coons.bulges` if any side is curved.
        is_thin: Whether the cells have little area for their length.
        is_bent: Whether they have little area even after stretching, like an L with thin arms.
    """

    sides: Array
    patches: Array
    is_thin: bool = False
    is_bent: bool = False

    @staticmethod
    def gather(polygons: Polygons, patches: Polygons, offsets: Array, cells: Array) -> "Shapes":
        """The shapes of some cells, which must fill whole groups of lanes.

        All cells must have the same numbers of sides and patches. Either all have curves, or none.

        `patches` and `offsets` are the results of `cut_into_patches(polygons)`.
        """
        num_sides = polygons.sizes[cells[0]]
        num_patches = offsets[cells[0] + 1] - offsets[cells[0]]
        first_sides = polygons.offsets[cells]
        first_patches = offsets[cells]

        side_ends = (np.arange(num_sides)[:, None] + [0, 1]) % num_sides
        patch_corners = np.arange(4 * num_patches).reshape(-1, 4)
        ends = _gather_points(polygons.corners, first_sides, side_ends, is_relative=True)
        corners = _gather_points(patches.corners, 4 * first_patches, patch_corners)

        curves_of_first_cell = polygons.curves[first_sides[0] : first_sides[0] + num_sides]
        if len(polygons.bulges) == 0 or (curves_of_first_cell < 0).all():
            return Shapes(ends, corners)

        side_bulges = polygons.side_bulges(first_sides[:, None] + np.arange(num_sides))
        patch_bulges = coons.bulges(patches, first_patches[:, None] + np.arange(num_patches))
        return Shapes(_append_bulges(ends, side_bulges), _append_bulges(corners, patch_bulges))

    @property
    def is_slim(self) -> bool:
        """Whether the cells are thin or bent."""
        return self.is_thin or self.is_bent

    @property
    def num_sides(self) -> int:
        """The number of sides of each cell."""
        return self.sides.shape[2]

    @property
    def is_curved(self) -> bool:
        """Whether any side is curved."""
        return self.sides.shape[3] > 2

    def exactness(self, degree: int) -> int:
        """The degree of the rule that `quadrature` gives. Only straight triangles have odd ones."""
        is_straight_triangle = self.num_sides == 3 and not self.is_curved
        return degree if is_straight_triangle else degree + degree % 2

    def gauss_count(self, degree: int) -> int:
        """How many Gauss points on a side integrate a polynomial in x and y of this degree."""
        count = degree // 2 + 1
        if self.is_curved:
            count += _THIN_EXTRA_POINTS if self.is_thin else _CURVED_EXTRA_POINTS
        return count

    def on_sides(self, t: Array, derivative: int = 0) -> Array:
        """The points at the parameters `t` of each side, or with `derivative=1` the tangents."""
        return _combine(self.sides, _side_functions(tuple(t), self.is_curved, derivative))

    def tangents_at(self, t: Array) -> Array:
        """The tangent of each side at one parameter `t` (1) in lanes, which each cell chooses."""
        slopes = empty(len(t), self.sides.shape[3], 1)
        _fill_side_slopes(slopes, t)
        return _combine(self.sides, slopes)

    def quadrature(self, degree: int) -> Quadrature:
        """A rule that is exact to `degree`, with points inside the cells and positive weights."""
        functions = _patch_functions(self._grid(degree), self.patches.shape[3])
        points, by_u, by_v = (_combine(self.patches, weights) for weights in functions)
        return Quadrature(points, by_u[0] * by_v[1] - by_u[1] * by_v[0])

    def transfer(self, weights: Array, degree: int, new_degree: int) -> Array:
        """Move some weights from the points of one `quadrature` to those of another.

        In straight cells, this keeps the weighted sum of any polynomial of degree `new_degree` / 2,
        because its values on a patch's new grid of points determine it.
        """
        by_u, by_v = _interpolation(self._grid(new_degree), self._grid(degree))
        groups, _, num_patches = self.patches.shape[:3]
        lines = product(weights.reshape(groups, -1, by_v.shape[1], WIDTH), by_v)
        lines = lines.reshape(groups, num_patches, by_u.shape[1], -1, WIDTH)

        moved = zeros(groups, num_patches, by_u.shape[2], by_v.shape[2])
        for patch in range(num_patches):
            add_product(moved[:, patch], transpose(by_u), lines[:, patch])
        return moved.reshape(groups, -1, WIDTH)

    def _grid(self, degree: int) -> _Grid:
        """The points that a patch needs to integrate polynomials of a degree."""
        # The Jacobian of the map onto a patch adds one degree. In a straight triangle it is a
        # multiple of 1 - v, which a Gauss-Jacobi rule integrates without a further point.
        is_jacobi = self.exactness(degree) % 2 == 1
        if not is_jacobi:
            degree += 1
        along = self.gauss_count(degree)
        # Unless the cells are slim, only the first side of a patch is curved.
        across = along if self.is_slim else degree // 2 + 1
        return _Grid(along, across, is_jacobi)


def _gather_points(points: Array, starts: Array, steps: Array, is_relative: bool = False) -> Array:
    """For each cell, `points[start + steps]` as an array (2, *steps.shape) in lanes.

    If `is_relative`, the points are measured from `points[start]`.
    """
    out = empty(len(starts) // WIDTH, 2, *steps.shape)
    _gather(points, starts, steps, is_relative, out)
    return out


@kernel(float64[:, ::1], int64[::1], int64[:, ::1], boolean, float64[:, :, :, :, ::1])
def _gather(points: Array, starts: Array, steps: Array, is_relative: bool, out: Array) -> None:
    """The loop of `_gather_points`."""
    for cell in range(len(starts)):
        start = starts[cell]
        origin_x = points[start, 0] if is_relative else 0.0
        origin_y = points[start, 1] if is_relative else 0.0

        lane = out[cell // WIDTH, :, :, :, cell % WIDTH]
        for i in range(steps.shape[0]):
            for j in range(steps.shape[1]):
                point = np.uint64(start + steps[i, j])
                lane[0, i, j] = points[point, 0] - origin_x
                lane[1, i, j] = points[point, 1] - origin_y


def _append_bulges(controls: Array, bulges: Array) -> Array:
    """Extend control points (2, n, controls) in lanes by bulges (cells, n, nodes, 2)."""
    return np.concatenate([controls, to_lanes(np.moveaxis(bulges, 3, 1))], axis=3)


def _combine(controls: Array, functions: Array) -> Array:
    """The points of all sides or patches, from their control points and shape functions.

    Args:
        controls: The control points (2, sides or patches, controls) in lanes.
        functions: The shape functions (controls, points).
    """
    groups = len(controls)
    stacked = controls.reshape(groups, -1, *controls.shape[3:])
    return product(stacked, functions).reshape(groups, 2, -1, WIDTH).swapaxes(0, 1)


@python_call
def _fill_side_slopes(out: Array, t: Array) -> None:
    """Write the derivatives of a side's first shape functions, at each cell's parameter."""
    slopes = coons.side_functions(t.ravel(), derivative=1)[: out.shape[1]]
    out[...] = slopes.reshape(-1, *t.shape).swapaxes(0, 1)


@functools.lru_cache(maxsize=256)
def _side_functions(parameters: tuple[float, ...], is_curved: bool, derivative: int) -> Array:
    """The shape functions (controls, points) of a side, or their derivatives."""
    functions = coons.side_functions(np.array(parameters), derivative)
    return shared(functions if is_curved else functions[:2])


@functools.lru_cache(maxsize=128)
def _patch_functions(grid: _Grid, num_controls: int) -> list[Array]:
    """The shape functions (controls, points) of a patch, and their derivatives by u and by v.

    Each derivative is multiplied by the Gauss weights of its direction, so the cross product of the
    tangents is the quadrature weight.
    """
    (of_u, by_u), (of_v, by_v) = (_weighted_side_functions(*rule) for rule in grid.rules)
    return [
        shared(coons.patch_functions(of_u, of_v, num_controls)),
        shared(coons.patch_functions(by_u, of_v, num_controls)),
        shared(coons.patch_functions(of_u, by_v, num_controls)),
    ]


@functools.lru_cache(maxsize=128)
def _interpolation(source: _Grid, target: _Grid) -> list[Array]:
    """The matrices (target's points, source's points) that interpolate by u, and by v."""
    pairs = zip(source.rules, target.rules, strict=True)
    return [shared(lagrange(nodes, t)) for (nodes, _), (t, _) in pairs]


def _weighted_side_functions(t: Array, weights: Array) -> tuple[Array, Array]:
    """A side's shape functions at the points of a rule, and their derivatives times the weights."""
    return coons.side_functions(t), coons.side_functions(t, derivative=1) * weights
