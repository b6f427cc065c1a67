"""The *rim* of some cells: their sides on the boundary, seen as curves in space.

In this folder a *patch* is the part of an atlas that lies in one chart.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from vem_petsc.mesh.cells import Cells
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array, group_rows

_SAMPLES = np.linspace(0, 1, 13)  # The parameters at which each curve is sampled.
_MAX_NEWTON_STEPS = 20
_PARALLEL = 0.995  # Two curves may be glued if the cosine between their tangents is above this.
_SAME_SIDE = 0.9  # Two cells overlap if the cosine between their conormals is above this.


def length(vectors: Array) -> Array:
    """The Euclidean length along the last axis."""
    return np.linalg.norm(vectors, axis=-1)


def unit(vectors: Array) -> Array:
    """The vectors divided by their lengths."""
    return vectors / length(vectors)[..., None]


def dot(a: Array, b: Array) -> Array:
    """The scalar product along the last axis."""
    return np.einsum("...i,...i->...", a, b)


class Charts:
    """Evaluates several charts, each at its own points."""

    def __init__(self, metrics: Sequence[Metric]) -> None:
        self._programs = []
        for metric in metrics:
            position_and_jacobian = np.column_stack([np.array(metric.position), metric.jacobian])
            self._programs.append(Program(position_and_jacobian.flat))

    def __call__(self, cells: Cells, owners: Array, coordinates: Array) -> tuple[Array, Array]:
        """Points (n, ..., 3) and Jacobians (n, ..., 3, 2) at coordinates (n, ..., 2) of cells."""
        values = np.zeros((9, *coordinates.shape[-2::-1]))
        charts = cells.charts[owners]
        for rows in group_rows(charts[:, None]):
            points = ChartPoints(coordinates[rows].T, cells.parameters[owners[rows]].T)
            program = self._programs[charts[rows[0]]]
            for entry, value in enumerate(program(points)):
                values[entry][..., rows] = value
        values = values.T.reshape(*coordinates.shape[:-1], 3, 3)
        return values[..., 0], values[..., 1:]


@dataclass(frozen=True)
class Contacts:
    """Pairs of a point and a curve that are close to each other. The arrays list the pairs.

    Attributes:
        sources: The index of the point. If the points were taken from curves, this is their curve.
        curves: The curve that the point is close to.
        t: The parameter at which that curve is nearest to the point.
        gaps: The distance there.
    """

    sources: Array
    curves: Array
    t: Array
    gaps: Array

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: Array) -> "Contacts":
        return Contacts(self.sources[rows], self.curves[rows], self.t[rows], self.gaps[rows])

    @property
    def is_inside(self) -> Array:
        """Whether the nearest place lies strictly between the ends of the curve."""
        return (self.t > 0) & (self.t < 1)


class CurveFrames(NamedTuple):
    """One point on each of n curves, and two directions there.

    Attributes:
        coordinates: (n, 2), in the chart.
        tangents: (n, 3), unit vectors along the curves.
        conormals: (n, 3), unit vectors that are tangent to the surface and point out of the cell.
    """

    coordinates: Array
    tangents: Array
    conormals: Array


class Rim:
    """Some sides of cells, as curves in space with parameters from 0 to 1.

    Attributes:
        charts: The charts of the cells.
        polygons: The cells, in their charts.
        sides: The side that each curve is.
        curves: The indices of all curves.
        patches: The chart of each curve.
        ends: (curves, 2), the vertices at which each curve starts and ends.
    """

    def __init__(self, charts: Charts, cells: Cells, sides: Array) -> None:
        self.charts = charts
        self.polygons = cells.polygons
        self.sides = sides
        self.curves = np.arange(len(sides))
        self._cells = cells
        self._owners = cells.polygons.owners[sides]
        self.patches = cells.charts[self._owners]
        self.ends = cells.vertices[np.stack([sides, self.polygons.following[sides]], axis=1)]

    @functools.cached_property
    def _sampled(self) -> tuple[Array, Array]:
        return self.trace(self.curves, _SAMPLES)

    @property
    def samples(self) -> Array:
        """(curves, n, 3), points at even steps of the parameter, both ends included."""
        points, _ = self._sampled
        return points

    @functools.cached_property
    def lengths(self) -> Array:
        """The length of each curve, roughly."""
        _, tangents = self._sampled
        return length(tangents).mean(axis=1)

    @property
    def starts(self) -> Array:
        """(curves, 3), the points at the parameter 0."""
        return self.samples[:, 0]

    @property
    def middles(self) -> Array:
        """(curves, 3), the points at the parameter 1/2."""
        return self.samples[:, len(_SAMPLES) // 2]

    def mapped(self, curves: Array, coordinates: Array) -> tuple[Array, Array]:
        """The points and Jacobians at coordinates (n, ..., 2) in the charts of curves (n,)."""
        return self.charts(self._cells, self._owners[curves], coordinates)

    def trace(self, curves: Array, t: Array) -> tuple[Array, Array]:
        """Points and tangents (n, m, 3) on curves (n,), at parameters (m,) or (n, m)."""
        coordinates, chart_tangents = self.polygons.trace(self.sides[curves], t)
        points, jacobians = self.mapped(curves, coordinates)
        return points, dot(jacobians, chart_tangents[..., None, :])

    def points(self, curves: Array, t: Array) -> Array:
        """Like `trace`, without the tangents."""
        points, _ = self.trace(curves, t)
        return points

    def frames(self, curves: Array, t: Array) -> CurveFrames:
        """The chart coordinates, tangents and conormals of curves (n,) at parameters (n,)."""
        coordinates, chart_tangents = self.polygons.trace(self.sides[curves], t[:, None])
        coordinates = coordinates[:, 0]
        _, jacobians = self.mapped(curves, coordinates)
        tangents = unit(dot(jacobians, chart_tangents))
        normals = np.cross(jacobians[..., 0], jacobians[..., 1])
        return CurveFrames(coordinates, tangents, unit(np.cross(tangents, normals)))

    def project(self, curves: Array, points: Array) -> tuple[Array, Array]:
        """The parameters (n, m) at which curves (n,) are nearest to points, and the distances.

        The Gauss-Newton method starts at the nearest sample, and stays within one sample of it.
        """
        sample_distances = length(points[:, :, None] - self.samples[curves, None])
        nearest = sample_distances.argmin(axis=2)
        t = _SAMPLES[nearest]
        spacing = _SAMPLES[1]
        low = (t - spacing).clip(0)
        high = (t + spacing).clip(max=1)

        on_curves, tangents = (array[curves[:, None], nearest] for array in self._sampled)
        for _ in range(_MAX_NEWTON_STEPS):
            steps = dot(points - on_curves, tangents) / dot(tangents, tangents)
            new_t = np.clip(t + steps, low, high)
            steps = new_t - t
            t = new_t

            # The last step is so short that it can follow the tangent.
            on_curves += steps[..., None] * tangents
            moving = np.flatnonzero((np.abs(steps) > 1e-12).any(axis=1))
            if len(moving) == 0:
                break
            on_curves[moving], tangents[moving] = self.trace(curves[moving], t[moving])
        return t, length(on_curves - points)

    def contacts(self, points: Array, reach: Array | float) -> Contacts:
        """Pair points (n, 3) with the curves within `reach`, which is a number or (curves,)."""
        reach = np.broadcast_to(reach, len(self.sides))

        # The candidates lie in a ball round the curve's samples, enlarged to hold the whole curve.
        centers = self.samples.mean(axis=1)
        radii = 1.1 * length(self.samples - centers[:, None]).max(axis=1) + reach
        in_balls = scipy.spatial.KDTree(points).query_ball_point(centers, radii)
        curves = np.repeat(self.curves, [len(indices) for indices in in_balls])
        candidates = np.concatenate([[], *in_balls]).astype(np.int64)

        t, gaps = self.project(curves, points[candidates, None])
        contacts = Contacts(candidates, curves, t[:, 0], gaps[:, 0])
        return contacts[contacts.gaps <= reach[curves]]

    def facing(self, curves: Array, t: float, shift: Array, reach: Array | float) -> Contacts:
        """Shift the point at t on each of some curves, and find nearby curves to glue it to.

        Two curves can be glued if they are parallel there, and their cells do not overlap.
        """
        shifted = self.points(curves, np.array([t], float))[:, 0] + shift
        near = self.contacts(shifted, reach)
        near = Contacts(curves[near.sources], near.curves, near.t, near.gaps)

        here = self.frames(near.sources, np.full(len(near), float(t)))
        there = self.frames(near.curves, near.t)
        is_parallel = np.abs(dot(here.tangents, there.tangents)) > _PARALLEL
        is_apart = dot(here.conormals, there.conormals) < _SAME_SIDE
        return near[is_parallel & is_apart]

    def alongside(self, reach: Array) -> Contacts:
        """Find the curves whose middles run beside another curve, and so suggest an open seam.

        `reach` has a distance for each curve. The gap must be within the reach of both curves.
        """
        near = self.facing(self.curves, 0.5, np.zeros(3), reach)
        near = near[near.is_inside & (near.gaps < reach[near.sources])]

        # The two sides of a narrow strip or slit are not a seam. Unlike those of a seam, they are
        # close in their chart too.
        here = self.frames(near.sources, np.full(len(near), 0.5)).coordinates
        there = self.frames(near.curves, near.t).coordinates
        _, jacobians = self.mapped(near.sources, here)
        distances_by_chart = length(dot(jacobians, (there - here)[:, None]))
        is_far_in_chart = distances_by_chart > 4 * near.gaps + reach[near.sources]
        is_other_patch = self.patches[near.sources] != self.patches[near.curves]
        return near[is_far_in_chart | is_other_patch]

    def describe(self, curve: int, verb: str, other: int) -> str:
        """Words about the patches of two curves, such as "patch 0 overlaps patch 1"."""
        first, second = sorted(self.patches[[curve, other]])
        if first == second:
            return f"patch {first} {verb} itself"
        return f"patch {first} {verb} patch {second}"

    def patch_sizes(self) -> Array:
        """For each curve, the diagonal of the bounding box of all the curves of its patch."""
        sizes = np.zeros(len(self.sides))
        for curves in group_rows(self.patches[:, None]):
            sizes[curves] = length(np.ptp(self.samples[curves], axis=(0, 1)))
        return sizes
