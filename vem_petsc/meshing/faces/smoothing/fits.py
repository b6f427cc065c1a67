"""Fit a polynomial height over the tangent plane of each sector, by damped least squares.

The plane's axes are scaled so that the first ring has the radius 1. If the normal turns by about θ
over that ring, then a term of degree j should be about θ^(j - 2) times a quadratic term. Each
equation and each coefficient is divided by the size that its error should have. So the fit takes
its full degree where the mesh resolves the surface, and falls back to a lower one elsewhere.
"""

from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.meshing.faces.curved import damped_least_squares
from vem_petsc.meshing.faces.planes import orthonormal_axes
from vem_petsc.meshing.faces.smoothing.creases import Sectors
from vem_petsc.meshing.faces.smoothing.stencils import Stencils, adjacency, stencils_of
from vem_petsc.surface.polynomial import exponents, monomials
from vem_petsc.utilities.arrays import Array, chunks

DEGREE = 4
"""The degree of the fits. A higher one gains little until the mesh resolves the curvature."""

_POWERS = exponents(DEGREE, is_tensor=False)
_DEGREES = _POWERS.sum(axis=1)
_SLOPES = [_POWERS.tolist().index(powers) for powers in ([1, 0], [0, 1])]

_LEAST_TURN = 0.01  # The lower limit of θ, which keeps the weights within double precision.
# A neighbour has no weight if the cosine between its normal and the sector's is less than this.
_FACING = 0.3
_FREE = 1e-6  # The damping of the constant and the linear terms.
_NOISE_RELIEF = 10
_TINY = 1e-300  # Avoids a division by zero.
_SECTORS_AT_ONCE = 512


@dataclass(frozen=True)
class Fits:
    """A local surface for each sector.

    Attributes:
        origins: (sectors, 3), the sectors' vertices.
        frames: (sectors, 3, 3), whose columns take a vector to its two scaled coordinates in the
            tangent plane, and to its height. A tip has a frame of zeros, and so lifts nothing.
        coefficients: (sectors, terms), the polynomial that gives the height.
    """

    origins: Array
    frames: Array
    coefficients: Array

    def lifts(self, sectors: Array, points: Array) -> Array:
        """The vectors (n, m, 3) that take points (n, m, 3) onto the fits of the sectors (n,)."""
        frames = self.frames[sectors]
        local = (points - self.origins[sectors, None]) @ frames
        table = monomials(local[..., :2].swapaxes(0, 1), _POWERS)
        heights = np.einsum("mnt,tn->mn", table, self.coefficients[sectors].T.copy()).T
        return (heights - local[..., 2])[..., None] * frames[:, None, :, 2]


def fit_sectors(
    polygons: Polygons, sectors: Sectors, points: Array, noise: float, is_interpolating: bool
) -> Fits:
    """Fit every sector of a mesh.

    Args:
        polygons: The faces.
        sectors: The sectors.
        points: (vertices, 3).
        noise: The error of the points.
        is_interpolating: Whether each fit must pass through its own vertex.
    """
    origins = points[sectors.vertices]
    fits = Fits(origins, np.zeros((len(origins), 3, 3)), np.zeros((len(origins), len(_POWERS))))
    first_rings = adjacency(polygons, sectors)
    for centers in chunks(np.flatnonzero(~sectors.is_tip), _SECTORS_AT_ONCE):
        stencils = stencils_of(first_rings, origins, centers, _stencil_size(DEGREE))
        data = _Neighbourhoods(stencils, origins, sectors.normals, centers, noise, is_interpolating)

        # A first quadratic fit improves the normals.
        frames = data.frames(sectors.normals[centers])
        frames = data.frames(_fitted_normals(frames, data.fit(frames, degree=2)))
        fits.frames[centers] = frames
        fits.coefficients[centers] = data.tame_fit(frames)
    return fits


def _stencil_size(degree: int) -> int:
    """Twice the number of coefficients."""
    return 2 * len(exponents(degree, is_tensor=False))


def _fitted_normals(frames: Array, coefficients: Array) -> Array:
    """The unit normals of some fits at their origins."""
    normals = frames[..., 2] - (frames[..., :2] @ coefficients[:, _SLOPES, None])[..., 0]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


class _Neighbourhoods:
    """The stencils of some sectors, with the points and the normals of their members."""

    def __init__(
        self,
        stencils: Stencils,
        origins: Array,
        normals: Array,
        centers: Array,
        noise: float,
        is_interpolating: bool,
    ) -> None:
        self._noise = noise
        self._is_interpolating = is_interpolating
        self._spokes = origins[stencils.members] - origins[centers, None]
        member_normals = normals[stencils.members] * stencils.signs[..., None]
        self._turns = member_normals - normals[centers, None]

        # These weights take the mean over the first ring.
        is_first = stencils.rings == 1
        self._first_ring = is_first / is_first.sum(axis=1, keepdims=True)

        squared_turns = (self._turns**2).sum(axis=2)
        self._theta = (np.sqrt(self._ring_mean(squared_turns)) / 2).clip(_LEAST_TURN)[:, None]
        cosines = 1 - squared_turns / 2
        self._facing = ((cosines - _FACING) / (1 - _FACING)).clip(0) * (stencils.rings > 0)

    def frames(self, normals: Array) -> Array:
        """The `Fits.frames` for some normals.

        The axes follow the directions in which the normal turns most and least. On a cylinder or a
        cone they then follow the rulings, along which a CAD program makes its facets long.
        """
        frames = orthonormal_axes(normals).swapaxes(1, 2)
        turns = self._turns @ frames[..., :2]
        _, directions = np.linalg.eigh((self._first_ring[..., None] * turns).swapaxes(1, 2) @ turns)
        tangents = frames[..., :2] @ directions
        radii = np.sqrt(2 * self._ring_mean((self._spokes @ tangents) ** 2))
        radii = np.maximum(radii, _FREE * radii.max(axis=1, keepdims=True))
        frames[..., :2] = tangents / radii[:, None]
        return frames

    def fit(self, frames: Array, degree: int) -> Array:
        """The coefficients (sectors, terms) of the fits of some degree."""
        size = _stencil_size(degree)
        local = self._spokes @ frames
        sags = np.sqrt(self._ring_mean(local[..., 2] ** 2)).clip(_TINY)[:, None]

        # The sector's own vertex is the first point of the fit.
        local = np.pad(local[:, :size], [(0, 0), (1, 0), (0, 0)])
        facing = np.pad(self._facing[:, :size], [(0, 0), (1, 0)], constant_values=1)
        squared_radii = (local[..., :2] ** 2).sum(axis=2)
        remainders = self._theta ** (degree - 1) * (0.25 + squared_radii) ** ((degree + 1) / 2)
        weights = facing / np.hypot(remainders, self._noise / sags)

        terms = np.flatnonzero((degree >= _DEGREES) & (self._is_interpolating <= _DEGREES))
        damping = np.where(_DEGREES[terms] > 1, self._theta ** (2 - _DEGREES[terms]), _FREE)
        # Noise must not let the damping shrink the curvature, which would shrink the whole surface.
        damping[:, _DEGREES[terms] == 2] /= np.hypot(1, _NOISE_RELIEF * self._noise / sags)
        table = weights[..., None] * monomials(local[..., :2], _POWERS[terms])
        coefficients = np.zeros((len(frames), len(_POWERS)))
        coefficients[:, terms] = damped_least_squares(table, weights * local[..., 2], damping)
        return coefficients

    def tame_fit(self, frames: Array) -> Array:
        """The fits of full degree, or the quadratic ones where those two differ too much.

        They are compared halfway to the first ring, against half the quadratic's own sag there.
        """
        quadratic = self.fit(frames, degree=2)
        full = self.fit(frames, DEGREE)

        ring_size = np.count_nonzero(self._first_ring, axis=1).max()
        is_first = self._first_ring[:, :ring_size, None] > 0
        middles = is_first * self._spokes[:, :ring_size] @ frames / 2
        table = monomials(middles[..., :2], _POWERS)
        sags = np.abs(table @ quadratic[..., None] - middles[..., 2:]).max(axis=1)
        differences = np.abs(table @ (full - quadratic)[..., None]).max(axis=1)
        return np.where(differences > sags / 2, quadratic, full)

    def _ring_mean(self, values: Array) -> Array:
        """The mean over each first ring of an array (sectors, members, ...)."""
        return np.einsum("sm,sm...->s...", self._first_ring, values)
