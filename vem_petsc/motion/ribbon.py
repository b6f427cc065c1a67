"""The root of a deformed curve, which is a *ribbon* of triangles along it.

A curve reads its geometry from the cells beside it. But the cells of its parent would fold if the
curve alone moved. So each side on the curve gets a triangle of its own, with the position

    P(ξ) + η N,    where the side is η = 0 and -1 ≤ ξ ≤ 1.

The polynomial P interpolates the curve's position, and N is a vector across the side's chord.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from vem_petsc.batches.batch import Batch, plan_batches
from vem_petsc.batches.points import SidePoints
from vem_petsc.element.cell.interval import lobatto
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.forms.fields import DiscreteFunction, Parameter, family_of
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.embedding import FieldState
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.submesh.curve import Curve
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.polynomial import MAP_WIDTH, Polynomial, exponents, monomials
from vem_petsc.symbolic.graph import Node, symbols_in
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_LEAST_DEGREE = 10  # A quarter of the unit circle is then right to 1e-11.
_TRIANGLE = np.array([[-1.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
_IDENTITY_MAP = 0, 0, 1, 0, 0, 1, 0, 0  # The chart coordinates are ξ and η.


def sides_along(curve: Curve) -> Array:
    """The root's sides that lie on a curve, in the order of their edges."""
    sides = np.flatnonzero(curve.support.has_side)
    return sides[np.argsort(curve.root.topology.side_edges[sides], kind="stable")]


class RibbonField(Parameter):
    """The position of a ribbon. Its `value` holds those of all that the position reads.

    Args:
        curve: The curve on which the position is an expression.
        positions: The nodes of the position in each chart of the curve's root.
        first: The number of the polynomial's first parameter.
    """

    def __init__(self, curve: Curve, positions: Sequence[Sequence[Node]], first: int) -> None:
        symbols = symbols_in(node for nodes in positions for node in nodes)
        degrees = [family.degree for family in map(family_of, symbols) if family is not None]
        degree = max([_LEAST_DEGREE, *degrees])
        self.polynomial = Polynomial(first, degree, len(positions[0]), is_tensor=False)

        sources = dict.fromkeys(symbol.source for symbol in symbols)
        self._functions = [source for source in sources if isinstance(source, DiscreteFunction)]
        self._inputs = [source for source in sources if isinstance(source, Parameter)]
        self._geometry = curve.root.geometry
        self._sides = sides_along(curve)
        self._programs = [Program(nodes) for nodes in positions]

    @property
    def is_constant(self) -> bool:
        """Whether the position reads nothing that may change."""
        return not (self._functions or self._inputs or self._geometry.embedding.is_moving)

    @property
    def value(self) -> Array:
        inputs = *self._inputs, *self._geometry.embedding.motion.inputs
        values = [source.value for source in inputs] + [f.dofs for f in self._functions]
        return np.concatenate([np.zeros(0), *values], axis=None)

    def state(self) -> FieldState:
        """The polynomials of the present position."""
        degree = self.polynomial.degree
        t = lobatto(degree)
        points = self._sample(t)
        starts = points[:, 0]
        along = np.linalg.solve(np.vander(2 * t - 1, increasing=True), points - starts[:, None])
        along[:, 0] += starts

        powers = exponents(degree, is_tensor=False)
        coefficients = np.zeros((len(points), len(powers), self.polynomial.size))
        coefficients[:, powers[:, 1] == 0] = along
        coefficients[:, 1] = _across(points[:, -1] - starts)  # The second monomial is η.

        parameters = np.empty((len(points), self.polynomial.width))
        parameters[:, :MAP_WIDTH] = _IDENTITY_MAP
        by_component = coefficients.swapaxes(1, 2)
        parameters[:, MAP_WIDTH:] = by_component.reshape(parameters[:, MAP_WIDTH:].shape)
        corners = monomials(_TRIANGLE, powers) @ coefficients
        corners[:, :2] = points[:, [0, -1]]
        return FieldState(parameters, corners.reshape(-1, self.polynomial.size))

    def _sample(self, t: Array) -> Array:
        """The position (sides, parameters, entries) at some parameters of each side."""
        geometry = self._geometry
        polygons = geometry.cells.polygons
        cells = polygons.owners[self._sides]
        positions = self._sides - polygons.offsets[cells]
        samples = np.empty((len(cells), len(t), self.polynomial.size))
        for rows in plan_batches(geometry, cells, self.polynomial.degree):
            batch = Batch(geometry, cells[rows], positions[rows, None])
            points = SidePoints(batch, t)
            for entry, values in enumerate(self._programs[batch.chart](points)):
                in_lanes = np.broadcast_to(values, points.coordinates.shape[1:])
                samples[rows, :, entry] = from_lanes(in_lanes)[: batch.count]
        return samples


def ribbon_of(curve: Curve) -> Mesh:
    """The ribbon along a curve where it is now. Collective."""
    root = curve.root
    comm = root.comm
    field = RibbonField(curve, [metric.position for metric in root.geometry.metrics], first=0)
    sides = sides_along(curve)
    count = len(sides)

    # A triangle's index must not depend on the number of ranks, since a checkpoint sorts by it.
    old = root.geometry.cells
    owners = old.polygons.owners[sides]
    _, most_sides = root.topology.sides
    indices = most_sides * old.indices[owners] + sides - old.polygons.offsets[owners]

    # The ends keep their ids, so that the edges keep their directions. Each apex is a new vertex.
    first_apex = reduce(comm, old.vertices.max(initial=0), MPI.MAX) + 1
    ends = old.vertices[sides], old.vertices[old.polygons.following[sides]]
    vertices = np.column_stack([*ends, first_apex + indices])

    triangles = Polygons.straight(3 * np.arange(count + 1), np.tile(_TRIANGLE, (count, 1)))
    cells = Cells.plain(triangles, vertices.ravel())
    cells.labels[::3] = old.labels[sides]
    cells = dataclasses.replace(cells, parameters=field.state().parameters, indices=indices)
    ribbon = Mesh(comm, [Metric(list(field.polynomial.components))], cells, is_regular=True)
    ribbon.is_periodic = root.is_periodic
    return ribbon


def _across(chords: Array) -> Array:
    """A vector at a right angle to each chord (n, dim), and about as long."""
    if chords.shape[1] == 2:
        return chords[:, ::-1] * [-1, 1]
    return np.cross(chords, np.eye(3)[np.abs(chords).argmin(axis=1)])
