"""The boundaries of the patches of an atlas, as curves in space."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.spatial

from vem_petsc.mesh.cells import Cells
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array, group_rows

_SAMPLES = np.linspace(0, 1, 13)
_MAX_NEWTON_STEPS = 20


def length(vectors: Array) -> Array:
    """The Euclidean length along the last axis."""
    return np.linalg.norm(vectors, axis=-1)


def unit(vectors: Array) -> Array:
    """The vectors over their lengths."""
    return vectors / length(vectors)[..., None]


def dot(a: Array, b: Array) -> Array:
    """The scalar product along the last axis."""
    return (a * b).sum(axis=-1)


class Charts:
    """Evaluates several charts, each at its own points."""

    def __init__(self, metrics: Sequence[Metric]) -> None:
        self._programs = [
            Program(np.column_stack([np.array(m.position), m.jacobian]).flat) for m in metrics
        ]

    def __call__(self, cells: Cells, owners: Array, coordinates: Array) -> tuple[Array, Array]:
        """Points (n, ..., 3) and Jacobians (n, ..., 3, 2) at coordinates (n, ..., 2) of cells."""
        values = np.zeros((9, *coordinates.shape[-2::-1]))
        charts = cells.charts[owners]
        for rows in group_rows(charts[:, None]):
            points = ChartPoints(coordinates[rows].T, cells.parameters[owners[rows]].T)
            for i, value in enumerate(self._programs[charts[rows[0]]](points)):
                values[i][..., rows] = value
        values = values.T.reshape(*coordinates.shape[:-1], 3, 3)
        return values[..., 0], values[..., 1:]


@dataclass(frozen=True)
class Contacts:
    """Pairs of a point and a curve, and where on the curve the point is nearest."""

    points: Array
    curves: Array
    t: Array
    gaps: Array

    @staticmethod
    def concatenate(parts: Sequence["Contacts"]) -> "Contacts":
        """All the pairs of several sets."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Contacts(*map(np.concatenate, fields))

    def __getitem__(self, chosen: Array) -> "Contacts":
        return Contacts(*(each[chosen] for each in vars(self).values()))


class Rim:
    """Some sides of cells, seen through their charts. Curve i is the side `sides[i]`.

    Attributes:
        patches: The chart of each curve.
        ends: (curves, 2), the vertices at which each starts and ends.
    """

    def __init__(self, charts: Charts, cells: Cells, sides: Array) -> None:
        self.charts = charts
        self.polygons = cells.polygons
        self.sides = sides
        self._cells = cells
        self._owners = cells.polygons.owners[sides]
        self.patches = cells.charts[self._owners]
        self.ends = cells.vertices[np.stack([sides, self.polygons.following[sides]], axis=1)]

    @functools.cached_property
    def samples(self) -> Array:
        """(curves, n, 3), points at even steps of the parameter, both ends included."""
        return self.at(np.arange(len(self.sides)), _SAMPLES)[0]

    @functools.cached_property
    def lengths(self) -> Array:
        """The length of each curve, roughly."""
        return length(self.at(np.arange(len(self.sides)), _SAMPLES)[1]).mean(axis=1)

    @property
    def middles(self) -> Array:
        """(curves, 3), the points at the parameter 1/2."""
        return self.samples[:, len(_SAMPLES) // 2]

    def mapped(self, curves: Array, coordinates: Array) -> tuple[Array, Array]:
        """The points and Jacobians at coordinates (n, ..., 2) in the charts of curves (n,)."""
        return self.charts(self._cells, self._owners[curves], coordinates)

    def at(self, curves: Array, t: Array) -> tuple[Array, Array]:
        """Points and tangents (n, m, 3) on curves (n,), at parameters (m,) or (n, m)."""
        coordinates, tangents = self.polygons.trace(self.sides[curves], t)
        points, jacobians = self.mapped(curves, coordinates)
        return points, dot(jacobians, tangents[..., None, :])

    def frames(self, curves: Array, t: Array) -> tuple[Array, Array, Array]:
        """The chart coordinates, unit tangents and outward conormals at one parameter each."""
        coordinates, steps = (a[:, 0] for a in self.polygons.trace(self.sides[curves], t[:, None]))
        jacobians = self.mapped(curves, coordinates)[1]
        tangents = unit(dot(jacobians, steps[:, None]))
        return (
            coordinates,
            tangents,
            unit(np.cross(tangents, np.cross(*jacobians.transpose(2, 0, 1)))),
        )

    def project(self, curves: Array, points: Array) -> tuple[Array, Array]:
        """The parameters (n, m) at which curves (n,) are nearest to points, and the gaps."""
        start = _SAMPLES[length(points[:, :, None] - self.samples[curves, None]).argmin(axis=2)]
        t = start
        low = (start - _SAMPLES[1]).clip(0)
        high = (start + _SAMPLES[1]).clip(max=1)
        active = np.arange(len(curves))
        for _ in range(_MAX_NEWTON_STEPS):
            here, tangents = self.at(curves[active], t[active])
            step = dot(points[active] - here, tangents) / dot(tangents, tangents)
            new = np.clip(t[active] + step, low[active], high[active])
            is_moving = (np.abs(new - t[active]) > 1e-12).any(axis=1)
            t[active] = new
            active = active[is_moving]
            if len(active) == 0:
                break
        return t, length(self.at(curves, t)[0] - points)

    def contacts(self, points: Array, reach: Array | float) -> Contacts:
        """Every point (n, 3) that is within a curve's reach."""
        centres = self.samples.mean(axis=1)
        reach = np.broadcast_to(reach, len(self.sides))
        radii = 1.1 * length(self.samples - centres[:, None]).max(axis=1) + reach
        near = scipy.spatial.KDTree(points).query_ball_point(centres, radii)
        curves = np.repeat(np.arange(len(near)), [len(each) for each in near])
        found = np.concatenate([[], *near]).astype(np.int64)
        t, gaps = self.project(curves, points[found, None])
        return Contacts(found, curves, t[:, 0], gaps[:, 0])[gaps[:, 0] <= reach[curves]]

    def facing(self, curves: Array, t: float, shift: Array, reach: Array | float) -> Contacts:
        """Where a shift takes the point t of some curves to a curve that could be glued to them."""
        found = self.contacts(self.at(curves, np.array([t], float))[0][:, 0] + shift, reach)
        found = Contacts(curves[found.points], found.curves, found.t, found.gaps)
        _, tangents, conormals = self.frames(found.points, np.full(len(found.t), float(t)))
        _, *others = self.frames(found.curves, found.t)
        return found[(np.abs(dot(tangents, others[0])) > 0.995) & (dot(conormals, others[1]) < 0.9)]

    def alongside(self, reach: Array) -> Contacts:
        """The middles of curves that run beside another, within a reach (curves,) of both."""
        near = self.facing(np.arange(len(reach)), 0.5, np.zeros(3), reach)
        near = near[(near.t > 0) & (near.t < 1) & (near.gaps < reach[near.points])]

        # The sides of a narrow strip or slit are close in their chart too.
        here = self.frames(near.points, np.full(len(near.t), 0.5))[0]
        steps = self.frames(near.curves, near.t)[0] - here
        in_chart = length(dot(self.mapped(near.points, here)[1], steps[:, None]))
        is_far = in_chart > 4 * near.gaps + reach[near.points]
        return near[is_far | (self.patches[near.points] != self.patches[near.curves])]

    def name(self, curve: int, verb: str, other: int) -> str:
        """Says what the patch of one curve does to that of another, for an error message."""
        first, second = sorted(self.patches[[curve, other]])
        return f"patch {first} {verb} " + ("itself" if first == second else f"patch {second}")

    def patch_sizes(self) -> Array:
        """For each curve, the diagonal of the box round all the curves of its patch."""
        sizes = np.zeros(len(self.sides))
        for curves in group_rows(self.patches[:, None]):
            sizes[curves] = length(np.ptp(self.samples[curves], axis=(0, 1)))
        return sizes
