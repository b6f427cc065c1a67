"""A function in the position of a surface, as a polynomial in each cell.

The polynomial is the projection Π⁰ of the virtual function. It jumps between cells by the error of
that projection, which leaves the order of convergence as it is. Forms see only that polynomial, so
they add no stabilisation for the function.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.batches.batch import Batch, batches
from vem_petsc.batches.points import ProjectionPoints
from vem_petsc.element.derivatives import VALUE
from vem_petsc.element.families.family import Family
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.mesh.embedding import FieldState
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.surface.polynomial import MAP_WIDTH, Polynomial, exponents, monomials, principal_map
from vem_petsc.utilities.arrays import Array


class _Projection(NamedTuple):
    """The projection on the cells of a batch.

    Attributes:
        batch: The cells.
        maps: (cells, MAP_WIDTH), the maps from the reference coordinates into the chart.
        matrices: (cells, monomials, dofs), which take the dofs to the coefficients.
    """

    batch: Batch
    maps: Array
    matrices: Array


class FunctionField(Parameter):
    """Some components of a function, which all have one family. Its `value` is the dofs.

    Attributes:
        function: The function.
        components: The components.
        polynomial: The symbolic polynomial that replaces those components in the chart's formula.
    """

    def __init__(
        self, function: DiscreteFunction, components: list[int], geometry: Geometry, first: int
    ) -> None:
        """The polynomial's parameters start at the number `first`."""
        self.function = function
        self.components = components
        family = function.families[components[0]]
        self.polynomial = Polynomial(first, family.degree, len(components), is_tensor=False)

        self._polygons = geometry.cells.polygons
        cells = np.arange(len(self._polygons))
        self._projections = [
            _projection(batch, family) for batch in batches(geometry, cells, family.degree)
        ]

    @property
    def value(self) -> Array:
        return self.function.dofs

    def state(self) -> FieldState:
        """The polynomials of the function's present dofs."""
        polygons = self._polygons
        degree = self.polynomial.degree
        parameters = np.empty((len(polygons), self.polynomial.width))
        at_corners = np.empty((len(polygons.corners), len(self.components)))
        for batch, maps, matrices in self._projections:
            cells = batch.cells[: batch.count]
            dofs = [from_lanes(batch.dofs(self.function, c)) for c in self.components]
            by_cell = np.stack(dofs, axis=2)[: batch.count]

            coefficients = (matrices @ by_cell).swapaxes(1, 2)
            parameters[cells, :MAP_WIDTH] = maps
            parameters[cells, MAP_WIDTH:] = coefficients.reshape(len(cells), -1)
            vertex_dofs = by_cell[:, : batch.shapes.num_sides * degree : degree]
            at_corners[polygons.sides(cells)] = vertex_dofs.reshape(-1, len(self.components))
        return FieldState(parameters, at_corners)


def _projection(batch: Batch, family: Family) -> _Projection:
    """Fit the monomials to the projections of the basis functions, at the quadrature points."""
    points = ProjectionPoints(batch, batch.quadrature(2 * family.degree).points)
    basis = points.basis(family)(VALUE)
    values = from_lanes(basis.table).swapaxes(1, 2) @ from_lanes(basis.projector)

    relative = batch.frames.to_chart(points.relative)
    maps, reference = principal_map(from_lanes(np.moveaxis(relative, 0, 2)))
    maps[:, 0] += batch.geometry.cells.polygons.origins[batch.cells]
    Q, R = np.linalg.qr(monomials(reference, exponents(family.degree, is_tensor=False)))
    matrices = np.linalg.solve(R, Q.swapaxes(1, 2) @ values)

    # The new batch holds none of the projectors that have just been computed.
    count = batch.count
    plain = Batch(batch.geometry, batch.cells[:count])
    return _Projection(plain, maps[:count].reshape(count, MAP_WIDTH), matrices[:count])
