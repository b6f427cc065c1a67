"""Quadrature inside and around a batch of cells of one shape."""

import functools
from dataclasses import dataclass

import numpy as np
from numba import boolean, float64, int64

from vem_petsc.element.cell import coons
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.kernels.compilation import kernel
from vem_petsc.kernels.linalg import empty, product, shared, to_lanes
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array

_CURVED_EXTRA_POINTS = 4  # On a curved side, the integrand has a higher degree in the parameter.
# In a thin cell the rounding error of a bulge is large against the height. That error is a
# polynomial of degree 16, which the rule must integrate too.
_THIN_EXTRA_POINTS = 8

Quadrature = tuple[Array, Array]
"""Points (2, points), and their weights."""


@dataclass(frozen=True)
class Shapes:
    """Cells with equally many sides and patches, each measured from its first corner.

    Points have their two coordinates first: (2, groups, ..., WIDTH).

    Attributes:
        sides: Control points (2, sides, 2 or more): both ends, then the bulge if any is curved.
        patches: Control points (2, patches, 4 or more): the corners, then `coons.bulges`.
        is_thin: Whether the cells have little area for their length.
        is_bent: Whether they have little area even in their frames, as an L with thin arms has.
    """

    sides: Array
    patches: Array
    is_thin: bool = False
    is_bent: bool = False

    @staticmethod
    def gather(polygons: Polygons, patches: Polygons, offsets: Array, cells: Array) -> "Shapes":
        """The shapes of whole groups of like `cells`, given the results of `cut_into_patches`."""
        size = polygons.sizes[cells[0]]
        count = offsets[cells[0] + 1] - offsets[cells[0]]
        firsts = polygons.offsets[cells]
        starts = offsets[cells]
        ends = _in_lanes(polygons.corners, firsts, _side_ends(size), True)
        controls = _in_lanes(patches.corners, 4 * starts, np.arange(4 * count).reshape(-1, 4))
        if not len(polygons.bulges) or (polygons.curves[firsts[0] :][:size] < 0).all():
            return Shapes(ends, controls)
        bulges = (
            polygons.side_bulges(firsts[:, None] + np.arange(size)),
            coons.bulges(patches, starts[:, None] + np.arange(count)),
        )
        moved = [to_lanes(np.moveaxis(each, 3, 1)) for each in bulges]
        pairs = zip((ends, controls), moved, strict=True)
        ends, controls = (np.concatenate(pair, axis=3) for pair in pairs)
        return Shapes(ends, controls)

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

    def gauss_count(self, degree: int) -> int:
        """How many Gauss points integrate a polynomial of the plane along a side."""
        extra = _THIN_EXTRA_POINTS if self.is_thin else _CURVED_EXTRA_POINTS
        return degree // 2 + 1 + extra * self.is_curved

    def on_sides(self, t: Array, derivative: int = 0) -> Array:
        """Points (sides * len(t)) at the parameters `t` of each side, or their tangents."""
        return _combine(self.sides, _side_functions(tuple(t), self.is_curved)[derivative])

    def quadrature(self, degree: int) -> Quadrature:
        """Points inside the cells and positive weights, exact for polynomials of `degree`."""
        along = across = self.gauss_count(degree + 1)  # The Jacobian adds one degree.
        if not self.is_slim:
            across = (degree + 1) // 2 + 1  # Only the first side of a patch is curved.
        tables = _patch_functions(along, across, self.patches.shape[3])
        points, du, dv = (_combine(self.patches, functions) for functions in tables)
        return points, du[0] * dv[1] - du[1] * dv[0]


def _side_ends(count: int) -> Array:
    return (np.arange(count)[:, None] + [0, 1]) % count


def _in_lanes(points: Array, starts: Array, steps: Array, relative: bool = False) -> Array:
    """Points (2, *steps.shape) at starts + steps, less those at starts if asked."""
    out = empty(len(starts) // WIDTH, 2, *steps.shape)
    _gather(points, starts, steps, relative, out)
    return out


@kernel(float64[:, ::1], int64[::1], int64[:, ::1], boolean, float64[:, :, :, :, ::1])
def _gather(points: Array, starts: Array, steps: Array, relative: bool, out: Array) -> None:
    for cell in range(len(starts)):
        start = starts[cell]
        own = out[cell // WIDTH, :, :, :, cell % WIDTH]
        x, y = (points[start, 0], points[start, 1]) if relative else (0.0, 0.0)
        for i in range(steps.shape[0]):
            for j in range(steps.shape[1]):
                point = np.uint64(start + steps[i, j])
                own[0, i, j] = points[point, 0] - x
                own[1, i, j] = points[point, 1] - y


def _combine(controls: Array, functions: Array) -> Array:
    stacked = controls.reshape(len(controls), -1, *controls.shape[3:])
    return product(stacked, functions).reshape(len(controls), 2, -1, WIDTH).swapaxes(0, 1)


@functools.lru_cache(maxsize=128)
def _side_functions(parameters: tuple[float, ...], is_curved: bool) -> list[Array]:
    """The weights (controls, points) of a side's control points in its points and tangents."""
    tables = coons.side_functions(np.array(parameters))
    return [shared(table if is_curved else table[:2]) for table in tables]


@functools.lru_cache(maxsize=128)
def _patch_functions(along: int, across: int, count: int) -> list[Array]:
    """The weights of a patch's `count` controls in its Gauss points and its weighted tangents."""
    (u, du), (v, dv) = (_weighted_side_functions(points) for points in (along, across))
    return [
        shared((a[coons.ALONG[:count], :, None] * b[coons.ACROSS[:count], None]).reshape(count, -1))
        for a, b in ((u, v), (du, v), (u, dv))
    ]


def _weighted_side_functions(count: int) -> tuple[Array, Array]:
    t, weights = gauss(count)
    value, slope = coons.side_functions(t)
    return value, slope * weights
