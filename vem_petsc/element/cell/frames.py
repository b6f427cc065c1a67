"""Coordinates in which no cell is thin.

In the chart's coordinates, a cell of length 1 and height ε that lies askew has points, weights and
normals with relative errors of rounding / ε, and its Π∇ has the condition number 1 / ε². So such a
cell is stretched across, once and for all. That moves its corners by a rounding error, which does
no harm, and everything that is then computed from them agrees to the last digits.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import float64, int64

from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.kernels.compilation import kernel
from vem_petsc.kernels.linalg import to_lanes
from vem_petsc.utilities.arrays import Array, rows_of

_MAX_ASPECT = 10.0  # A cell's length over its height, up to which it keeps the chart's coordinates.
_NO_HEIGHT = 1e15  # The cap on the aspect ratio, so that a height of mere rounding is not blown up.
_THIN = 1e-4  # A thin cell has less area than this times the square of its length.
_BENT = 0.1  # A bent cell has less area than this times its length and its height.


@dataclass(frozen=True)
class Frames:
    """For each cell, the coordinates ξ = scale x and η = shear x + y / scale.

    Here x and y are measured from the cell's first corner. The map keeps areas. Since ξ depends
    on x alone, it also keeps the orthonormal basis, and with it the meaning of the moments.
    Points and vectors are arrays (2, ...), against whose components the fields broadcast.
    """

    scale: Array
    shear: Array
    is_identity: bool = False

    @staticmethod
    def of(scale: Array, shear: Array) -> "Frames":
        """Frames with `is_identity` set if no cell is stretched, so that the maps cost nothing."""
        return Frames(scale, shear, bool((scale == 1).all() and not shear.any()))

    def inverse(self) -> "Frames":
        """The maps back to the chart."""
        return self if self.is_identity else Frames(1 / self.scale, -self.shear)

    def in_lanes(self, cells: Array) -> "Frames":
        """The frames of whole groups of cells, for points in lanes."""
        if self.is_identity:
            return IDENTITY
        return Frames.of(to_lanes(self.scale[cells, None]), to_lanes(self.shear[cells, None]))

    def to_frame(self, vectors: Array) -> Array:
        """(ξ, η) from (x, y)."""
        if self.is_identity:
            return vectors
        x, y = vectors
        return np.stack([self.scale * x, self.shear * x + y / self.scale])

    def to_chart(self, vectors: Array) -> Array:
        """(x, y) from (ξ, η)."""
        return vectors if self.is_identity else self.inverse().to_frame(vectors)

    def chain_rule(self, derivatives: list[Array]) -> list[Array]:
        """∂/∂x and ∂/∂y from ∂/∂ξ and ∂/∂η, each a matrix in lanes."""
        if self.is_identity:
            return derivatives
        (by_xi, by_eta) = derivatives
        scale = self.scale[:, None]
        shear = self.shear[:, None]
        return [scale * by_xi + shear * by_eta, by_eta / scale]

    def components(self, in_frame: list[Array]) -> list[Array]:
        """A vector's components in the chart from those in the frame, each a matrix in lanes."""
        if self.is_identity:
            return in_frame
        (xi, eta) = in_frame
        scale = self.scale[:, None]
        shear = self.shear[:, None]
        return [xi / scale, scale * eta - shear * xi]

    def transform(self, polygons: Polygons, cells: Array) -> Polygons:
        """Polygons that are measured from the first corners of their `cells`, in those frames."""
        if self.is_identity:
            return polygons
        owners = cells[polygons.owners]
        curved = polygons.curved
        corners = Frames(self.scale[owners], self.shear[owners]).to_frame(polygons.corners.T).T
        of_curves = Frames(self.scale[owners[curved]], self.shear[owners[curved]])
        bulges = of_curves.to_frame(polygons.side_bulges(curved).T).T
        return Polygons.straight(polygons.offsets, corners).bend(curved, bulges)


IDENTITY = Frames(np.ones(()), np.zeros(()), True)


class FramedCells:
    """Cells in their frames, cut into patches there.

    Attributes:
        frames: The frames.
        patches: The patches, in the frames.
        patch_offsets: Cell c has the patches patch_offsets[c] to patch_offsets[c + 1].
        is_thin: Whether each cell has little area for its length.
        is_bent: Whether it is still slim in its frame, as an L or an arc with thin arms is.
    """

    def __init__(self, polygons: Polygons) -> None:
        centered = polygons.centered()
        cosine, sine, lengths, heights, areas = _measure(centered)
        self.is_thin = areas < _THIN * lengths**2
        self.is_bent = areas < _BENT * lengths * heights
        self.frames = _stretching(cosine, sine, lengths, heights)
        self._polygons = polygons  # Most meshes need no copy, since `Shapes` centres the cells.
        if not self.frames.is_identity:
            self._polygons = self.frames.transform(centered, np.arange(len(polygons)))
        self.patches, self.patch_offsets = cut_into_patches(self._polygons, self.is_bent)

    def patches_in_chart(self) -> Polygons:
        """The patches in the chart, measured from their cells' first corners."""
        return self.frames.inverse().transform(self.patches, rows_of(self.patch_offsets))

    def shapes(self, cells: Array) -> Shapes:
        """The shapes of whole groups of cells."""
        shapes = Shapes.gather(self._polygons, self.patches, self.patch_offsets, cells)
        kinds = bool(self.is_thin[cells[0]]), bool(self.is_bent[cells[0]])
        return Shapes(shapes.sides, shapes.patches, *kinds)


def _stretching(cosine: Array, sine: Array, lengths: Array, heights: Array) -> Frames:
    """The frames that stretch cells across, until they are at least a tenth as high as long.

    Such a map T is the triangular factor of TᵀT = (I + (stretch² - 1) n nᵀ) / stretch, where
    n = (-sine, cosine) points across the cell.
    """
    aspects = lengths / np.maximum(heights, lengths / _NO_HEIGHT).clip(1e-300)
    stretch = np.maximum(aspects / _MAX_ASPECT, 1)
    excess = stretch**2 - 1
    scale = np.sqrt(stretch / (1 + excess * cosine**2))
    return Frames.of(scale, -excess * sine * cosine * scale / stretch)


def _measure(polygons: Polygons) -> Array:
    """Each polygon's direction (cosine, sine), length, height and area, all roughly.

    They come from the covariance of its corners and of three more points on each curved side.
    """
    if len(curved := polygons.curved):
        polygons = polygons.split(curved.repeat(3), np.tile([0.25, 0.5, 0.75], len(curved)))[0]
    measures = np.empty((5, len(polygons)))
    _measure_straight(polygons.offsets, polygons.corners, measures)
    return measures


@kernel(int64[::1], float64[:, ::1], float64[:, ::1])
def _measure_straight(offsets: Array, corners: Array, out: Array) -> None:
    for cell in range(len(offsets) - 1):
        first = offsets[cell]
        stop = offsets[cell + 1]
        x0 = y0 = xx = xy = yy = across = area = 0.0
        for i in range(first, stop):
            x0 = x0 + corners[i, 0]
            y0 = y0 + corners[i, 1]
        x0 = x0 / (stop - first)
        y0 = y0 / (stop - first)
        last_x = corners[stop - 1, 0] - x0
        last_y = corners[stop - 1, 1] - y0
        for i in range(first, stop):
            x = corners[i, 0] - x0
            y = corners[i, 1] - y0
            xx = xx + x * x
            xy = xy + x * y
            yy = yy + y * y
            area = area + (last_x * y - last_y * x) / 2
            last_x = x
            last_y = y
        angle = math.atan2(2 * xy, xx - yy) / 2
        cosine = math.cos(angle)
        sine = math.sin(angle)
        # The smaller eigenvalue of the covariance is lost in the rounding of xx, xy and yy.
        for i in range(first, stop):
            across += ((corners[i, 1] - y0) * cosine - (corners[i, 0] - x0) * sine) ** 2
        out[0, cell] = cosine
        out[1, cell] = sine
        out[4, cell] = area
        out[2, cell] = 2 * math.sqrt((xx + yy - across) / (stop - first))
        out[3, cell] = 2 * math.sqrt(across / (stop - first))
