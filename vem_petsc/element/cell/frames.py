"""Frames: coordinates for each cell in which that cell is not thin.

Take a cell of length 1 and height ε that lies askew. In the chart's coordinates, its quadrature
points, weights and normals have relative errors of the machine epsilon over ε, and its elliptic
projector has the condition number 1 / ε². So such a cell is first stretched in its thin direction,
by a linear map into its *frame*. Rounding in the map moves the corners slightly, which does no
harm. Everything that is then computed from the new corners is consistent to the last digits.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import float64, int64

from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.kernels.compilation import kernel
from vem_petsc.kernels.linalg import to_lanes
from vem_petsc.utilities.arrays import Array, rows_of

# A cell's aspect ratio is its length over its height.
_MAX_ASPECT = 10.0  # A cell is stretched until its aspect ratio is no more than this.
_ASPECT_CAP = 1e15  # Ratios are capped here, so that a height of rounding size is not blown up.

_THIN = 1e-4  # A *thin* cell has less area than this times the square of its length.
_BENT = 0.1  # A *bent* cell has less area than this times its length and its height.


@dataclass(frozen=True)
class Frames:
    """For each cell, the coordinates ξ = scale x and η = shear x + y / scale.

    Here x and y are measured from the cell's first corner. The map preserves areas. Since ξ depends
    on x alone, the map also preserves the orthonormal basis, and so the meaning of the moments.

    The methods take points and vectors as arrays (2, ...). `scale` and `shear` must broadcast
    against each of the two components.
    """

    scale: Array
    shear: Array
    is_identity: bool = False

    @staticmethod
    def of(scale: Array, shear: Array) -> "Frames":
        """Frames with `is_identity` set if no cell is stretched, so that the maps cost nothing."""
        is_identity = (scale == 1).all() and not shear.any()
        return Frames(scale, shear, bool(is_identity))

    def inverse(self) -> "Frames":
        """The maps from the frames back to the chart."""
        return self if self.is_identity else Frames(1 / self.scale, -self.shear)

    def in_lanes(self, cells: Array) -> "Frames":
        """The frames of some cells that fill whole groups, shaped for points in lanes."""
        if self.is_identity:
            return IDENTITY
        return Frames.of(to_lanes(self.scale[cells, None]), to_lanes(self.shear[cells, None]))

    def to_frame(self, vectors: Array) -> Array:
        """The vectors (ξ, η) in the frames, given as (x, y) in the chart."""
        if self.is_identity:
            return vectors
        x, y = vectors
        return np.stack([self.scale * x, self.shear * x + y / self.scale])

    def to_chart(self, vectors: Array) -> Array:
        """The vectors (x, y) in the chart, given as (ξ, η) in the frames."""
        return vectors if self.is_identity else self.inverse().to_frame(vectors)

    def chain_rule(self, derivatives: list[Array]) -> list[Array]:
        """The derivatives by x and y, given those by ξ and η. Each is a matrix in lanes."""
        if self.is_identity:
            return derivatives

        by_xi, by_eta = derivatives
        scale = self.scale[:, None]
        shear = self.shear[:, None]
        return [scale * by_xi + shear * by_eta, by_eta / scale]

    def components(self, in_frame: list[Array]) -> list[Array]:
        """Like `to_chart`, for a vector whose two components are matrices in lanes."""
        if self.is_identity:
            return in_frame

        xi, eta = in_frame
        scale = self.scale[:, None]
        shear = self.shear[:, None]
        return [xi / scale, scale * eta - shear * xi]

    def transform(self, polygons: Polygons, cells: Array) -> Polygons:
        """Map each polygon p into the frame of `cells[p]`.

        The polygon's coordinates must be relative to that cell's first corner.
        """
        if self.is_identity:
            return polygons

        side_cells = cells[polygons.owners]
        curved = polygons.curved
        corners = self._take(side_cells).to_frame(polygons.corners.T).T
        bulges = self._take(side_cells[curved]).to_frame(polygons.side_bulges(curved).T).T
        return Polygons.straight(polygons.offsets, corners).bend(curved, bulges)

    def _take(self, cells: Array) -> "Frames":
        return Frames(self.scale[cells], self.shear[cells])


IDENTITY = Frames(np.ones(()), np.zeros(()), is_identity=True)


class FramedCells:
    """Cells that are mapped into their frames, and cut into patches there.

    Attributes:
        frames: The frames.
        patches: The patches, in the frames.
        patch_offsets: Cell c has the patches patch_offsets[c] to patch_offsets[c + 1].
        is_thin: Whether each cell has little area for its length.
        is_bent: Whether each cell has little area even in its frame, as an L or an arc with thin
            arms has.
    """

    def __init__(self, polygons: Polygons) -> None:
        centered = polygons.centered()
        extents = _measure(centered)
        self.is_thin = extents.areas < _THIN * extents.lengths**2
        self.is_bent = extents.areas < _BENT * extents.lengths * extents.heights
        self.frames = _stretching_frames(extents)

        if self.frames.is_identity:
            # Most meshes need not keep a copy, because `Shapes.gather` centres the cells itself.
            self._polygons = polygons
        else:
            self._polygons = self.frames.transform(centered, np.arange(len(polygons)))
        self.patches, self.patch_offsets = cut_into_patches(self._polygons, self.is_bent)

    def patches_in_chart(self) -> Polygons:
        """The patches in the chart, measured from their cells' first corners."""
        return self.frames.inverse().transform(self.patches, rows_of(self.patch_offsets))

    def shapes(self, cells: Array) -> Shapes:
        """The shapes of some cells, which must fill whole groups of lanes.

        The cells must agree in their numbers of sides and patches, and in whether they are curved,
        thin or bent.
        """
        shapes = Shapes.gather(self._polygons, self.patches, self.patch_offsets, cells)
        is_thin = bool(self.is_thin[cells[0]])
        is_bent = bool(self.is_bent[cells[0]])
        return Shapes(shapes.sides, shapes.patches, is_thin, is_bent)


class _Extents(NamedTuple):
    """Rough measures of polygons.

    Attributes:
        cosines: The x component of the unit vector along each polygon's long axis.
        sines: The y component of that vector.
        lengths: Twice the standard deviation of the corners along the long axis.
        heights: The same across the long axis.
        areas: The areas.
    """

    cosines: Array
    sines: Array
    lengths: Array
    heights: Array
    areas: Array


def _stretching_frames(extents: _Extents) -> Frames:
    """The frames that widen cells, until their aspect ratio is at most `_MAX_ASPECT`.

    Such a map T is the triangular factor of TᵀT = (I + (stretch² - 1) n nᵀ) / stretch, where
    n = (-sine, cosine) points across the cell.
    """
    heights = np.maximum(extents.heights, extents.lengths / _ASPECT_CAP).clip(1e-300)
    stretch = np.maximum(extents.lengths / heights / _MAX_ASPECT, 1)

    excess = stretch**2 - 1
    scale = np.sqrt(stretch / (1 + excess * extents.cosines**2))
    shear = -excess * extents.sines * extents.cosines * scale / stretch
    return Frames.of(scale, shear)


def _measure(polygons: Polygons) -> _Extents:
    """Measure polygons by the covariance of their corners. Each curved side adds three points."""
    curved = polygons.curved
    if len(curved):
        added, _ = polygons.trace(curved, np.array([0.25, 0.5, 0.75]))
        corners = np.insert(polygons.corners, curved.repeat(3) + 1, added.reshape(-1, 2), axis=0)
        offsets = polygons.offsets + 3 * np.searchsorted(curved, polygons.offsets)
        polygons = Polygons.straight(offsets, corners)

    measures = np.empty((len(_Extents._fields), len(polygons)))
    _measure_straight(polygons.offsets, polygons.corners, measures)
    return _Extents(*measures)


@kernel(int64[::1], float64[:, ::1], float64[:, ::1])
def _measure_straight(offsets: Array, corners: Array, out: Array) -> None:
    """Write the fields of `_Extents` into the rows of `out`, for straight polygons."""
    for cell in range(len(offsets) - 1):
        first = offsets[cell]
        stop = offsets[cell + 1]
        size = stop - first

        mean_x = mean_y = 0.0
        for i in range(first, stop):
            mean_x += corners[i, 0]
            mean_y += corners[i, 1]
        mean_x /= size
        mean_y /= size

        xx = xy = yy = area = 0.0
        last_x = corners[stop - 1, 0] - mean_x
        last_y = corners[stop - 1, 1] - mean_y
        for i in range(first, stop):
            x = corners[i, 0] - mean_x
            y = corners[i, 1] - mean_y
            xx += x * x
            xy += x * y
            yy += y * y
            area += (last_x * y - last_y * x) / 2
            last_x = x
            last_y = y

        angle = math.atan2(2 * xy, xx - yy) / 2
        cosine = math.cos(angle)
        sine = math.sin(angle)

        # The smaller eigenvalue of the covariance is lost in the rounding of xx, xy and yy, so it
        # is summed directly.
        across = 0.0
        for i in range(first, stop):
            across += ((corners[i, 1] - mean_y) * cosine - (corners[i, 0] - mean_x) * sine) ** 2

        out[0, cell] = cosine
        out[1, cell] = sine
        out[2, cell] = 2 * math.sqrt((xx + yy - across) / size)
        out[3, cell] = 2 * math.sqrt(across / size)
        out[4, cell] = area
