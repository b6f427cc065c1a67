"""Quadrature inside and around a batch of cells of one shape."""

import functools
from dataclasses import dataclass

import numpy as np
from numba import boolean, float64, int64

from vem_petsc.arrays import Array
from vem_petsc.compilation import kernel
from vem_petsc.element.cell import coons
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.element.kernels.linalg import empty, product, shared, to_lanes
from vem_petsc.element.kernels.simd import WIDTH

_CURVED_EXTRA_POINTS = 4  # Along a curve, a polynomial is no longer one of the parameter.
# Across a thin cell the rounding of a bulge is large, so all 16 of its degrees must be integrated.
_THIN_EXTRA_POINTS = 8


@dataclass(frozen=True)
class Shapes:
    """Cells with equally many sides and patches, each measured from its first corner.

    Points have the x coordinates of all groups and then the y: (2, groups, ..., WIDTH).

    Attributes:
        sides: Control points (sides, 2 or more): both ends, then the bulge if any is curved.
        patches: Control points (patches, 4 or more): the corners, then `coons.bulges`.
        is_thin: Whether the cells have little area for their length.
    """

    sides: Array
    patches: Array
    is_thin: bool = False

    @staticmethod
    def gather(polygons: Polygons, patches: Polygons, offsets: Array, cells: Array) -> "Shapes":
        """The shapes of whole groups of `cells`, given the results of `cut_into_patches`."""
        sides = polygons.offsets[cells, None] + np.arange(polygons.sizes[cells[0]])
        own = offsets[cells, None] + np.arange(offsets[cells[0] + 1] - offsets[cells[0]])
        ends = _in_lanes(
            polygons.corners, polygons.offsets[cells], _side_ends(sides.shape[1]), True
        )
        controls = _in_lanes(
            patches.corners, 4 * own[:, 0], np.arange(4 * own.shape[1]).reshape(-1, 4)
        )
        if not len(polygons.bulges) or (polygons.curves[sides] < 0).all():
            return Shapes(ends, controls)
        bulges = polygons.side_bulges(sides), coons.bulges(patches, own)
        moved = [np.moveaxis(to_lanes(each), 3, 0) for each in bulges]
        ends, controls = (
            np.ascontiguousarray(np.concatenate(pair, axis=3))
            for pair in zip((ends, controls), moved, strict=True)
        )
        return Shapes(ends, controls)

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

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        """Points inside the cells and positive weights, exact for polynomials of `degree`."""
        t, weights = gauss(self.gauss_count(degree + 1))  # The Jacobian adds one degree.
        points, along, across = (
            _combine(self.patches, functions)
            for functions in _patch_functions(tuple(t), tuple(weights), self.patches.shape[3])
        )
        return points, along[0] * across[1] - along[1] * across[0]


def _side_ends(count: int) -> Array:
    return (np.arange(count)[:, None] + [0, 1]) % count


def _in_lanes(points: Array, starts: Array, steps: Array, relative: bool = False) -> Array:
    """Points (2, groups, *steps.shape, WIDTH) at starts + steps, less those at starts if asked."""
    out = empty(2, len(starts) // WIDTH, *steps.shape)
    _gather(points, starts, steps, relative, out)
    return out


@kernel(float64[:, ::1], int64[::1], int64[:, ::1], boolean, float64[:, :, :, :, ::1])
def _gather(points: Array, starts: Array, steps: Array, relative: bool, out: Array) -> None:
    for g in range(out.shape[1]):
        for i in range(steps.shape[0]):
            for j in range(steps.shape[1]):
                for lane in range(WIDTH):
                    start = starts[g * WIDTH + lane]
                    for axis in range(2):
                        origin = points[start, axis] if relative else 0.0
                        out[axis, g, i, j, lane] = points[start + steps[i, j], axis] - origin


def _combine(controls: Array, functions: Array) -> Array:
    stacked = controls.reshape(-1, *controls.shape[2:])
    return product(stacked, functions).reshape(2, controls.shape[1], -1, WIDTH)


@functools.lru_cache(maxsize=128)
def _side_functions(parameters: tuple[float, ...], is_curved: bool) -> list[Array]:
    """The weights (controls, points) of a side's control points in its points and tangents."""
    tables = coons.side_functions(np.array(parameters))
    return [shared(table if is_curved else table[:2]) for table in tables]


@functools.lru_cache(maxsize=128)
def _patch_functions(
    parameters: tuple[float, ...], weights: tuple[float, ...], count: int
) -> list[Array]:
    """The same for `count` controls of a patch: its points, and its tangents times the weights."""
    value, slope = coons.side_functions(np.array(parameters))
    slope = slope * np.array(weights)
    along, across = coons.ALONG[:count], coons.ACROSS[:count]
    return [
        shared((u[along, :, None] * v[across, None]).reshape(count, -1))
        for u, v in ((value, value), (slope, value), (value, slope))
    ]
