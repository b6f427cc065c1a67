"""The polynomials of a DG function, cell by cell: their means, their extremes and their neighbours.

A limiter replaces a cell's polynomial u by ū + θ (u - ū), where ū is the cell's mean and the
*factor* θ lies between 0 and 1. So the mean is kept, whatever the cell's shape and the metric.

Slopes follow Kuzmin's vertex-based limiter. At each corner, u must lie within the means of the
cells around that vertex. A polynomial that does not is first cut down to its linear part, and then
scaled.

That rule alone would clip every smooth extremum, and most cells on a boundary. So it is applied
only to *troubled* cells, where u jumps by more than a small share of its range. The jumps of a
smooth solution vanish with the cells' size, so on a fine mesh no cell is troubled.
"""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from vem_petsc.element.cell.basis import dimension
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.operators import add_product
from vem_petsc.fem.dg import loops
from vem_petsc.fem.dg.layout import cell_dofs, check_discontinuous
from vem_petsc.fem.dg.samples import samples
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.form import Form
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_TROUBLING_JUMP = 0.01  # A larger jump, as a share of the field's scale, makes a cell troubled.


class CellPolynomials:
    """The operations from which limiters are made, for a scalar space of DG elements.

    The methods work on arrays of *dofs* (dofs of a cell, cells), which `dofs` gives. Such arrays
    may be added to each other, and be added to or multiplied by an array with a number for each
    cell. The result stands for the sum or the product of the polynomials.

    The extremes of a cell are taken at its corners. Above degree 1, and in a curved cell, they are
    also taken at the quadrature points of degree 2k inside, and of degrees 2k to 2k + 3 on the
    sides.

    Args:
        V: The space.
        weight: A positive weight for the means.
    """

    def __init__(self, V: FunctionSpace, weight: Expr | float = 1.0) -> None:
        check_discontinuous(V, "CellPolynomials")
        if len(V.families) > 1:
            raise FormError("CellPolynomials needs a scalar space, which serves each component.")
        self._topology = V.mesh.topology
        self._size = dimension(V.families[0].degree)
        self._samples = samples(V.mesh, V.families[0].degree)

        # The weights come from the mass matrix, so that they agree with it to rounding.
        mass = Form(weight * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
        integrals = np.zeros(len(V.layout))
        add_product(integrals, mass, np.ones(len(V.layout)))
        self.weigh(integrals.reshape(-1, self._size).T)

    def weigh(self, integrals: Array) -> None:
        """Define the means by the integrals of the basis functions, as an array like `dofs`.

        :meta private:
        """
        self._areas = integrals.sum(axis=0)
        self._weights = np.ascontiguousarray(integrals / self._areas)

    @property
    def areas(self) -> Array:
        """The integral of the weight over each cell."""
        return self._areas

    def dofs(self, u: Function, component: int = 0) -> Array:
        """A view of one component's dofs. Writing into the view changes `u`."""
        dofs = cell_dofs(u.function_space, u.x.array, component)
        if (
            dofs.shape != self._weights.shape
            or u.function_space.mesh.topology is not self._topology
        ):
            raise FormError(f"{u.name!r} has another degree or mesh than these CellPolynomials.")
        return dofs

    def means(self, dofs: Array) -> Array:
        """The mean in each cell."""
        means = np.empty(len(self._areas))
        loops.find_means(self._checked(dofs), self._weights, means)
        return means

    def extremes(self, dofs: Array) -> tuple[Array, Array]:
        """The least and the greatest value in each cell."""
        least, greatest = np.empty((2, len(self._areas)))
        loops.find_extremes(self._checked(dofs), *self._samples, least, greatest)
        return least, greatest

    def least_nearby(self, values: Array) -> Array:
        """For each cell, the least value of the cells that share a vertex with it. Collective."""
        topology = self._topology
        values = np.array(np.broadcast_to(values, self._areas.shape), float)
        at_vertices = np.full(len(topology.index_map(0)), np.inf)
        loops.least_at_vertices(values, *self._corners, at_vertices)
        at_vertices = combine(topology.index_map(0), at_vertices, np.minimum)
        loops.least_in_cells(at_vertices, *self._corners, values)
        return values

    def limit_slopes(self, fields: Sequence[Array], scales: npt.ArrayLike | None = None) -> None:
        """Remove the oscillations from the dofs of some fields, in place. Collective.

        A cell is limited only beside a jump of more than 1% of the field's scale. The `scales` are
        an array (fields, cells). By default, each is the range of its field's means on the mesh.
        """
        vertices = self._topology.index_map(0)
        cells = *self._samples, *self._corners
        means = np.array([self.means(dofs) for dofs in fields])

        ranges = np.full((len(vertices), len(fields), loops.NUM_RANGES), np.inf)
        for i, dofs in enumerate(fields):
            loops.find_ranges(dofs, means[i], *cells, ranges[:, i])
        ranges = combine(vertices, ranges, np.minimum)

        if scales is None:
            extremes = [-means.min(axis=1, initial=np.inf), means.max(axis=1, initial=-np.inf)]
            scales = reduce(vertices.comm, extremes, MPI.MAX).sum(axis=0)[:, None]
        tolerances = _TROUBLING_JUMP * np.full(means.shape, scales, float)

        for i, dofs in enumerate(fields):
            loops.limit_slopes(dofs, self._weights, *cells, ranges[:, i], tolerances[i])

    def limit_bounds(
        self, dofs: Array, lower: npt.ArrayLike = -np.inf, upper: npt.ArrayLike = np.inf
    ) -> None:
        """Bring each cell between two bounds, in place, by Zhang and Shu's scaling.

        A bound is a number, or an array with one for each cell. A cell whose mean lies outside the
        bounds becomes constant.
        """
        lower, upper = (np.full(len(self._areas), bound, float) for bound in (lower, upper))
        loops.limit_bounds(dofs, self.means(dofs), *self.extremes(dofs), lower, upper)

    @property
    def _corners(self) -> tuple[Array, Array]:
        """The vertices of all cells, as a ragged array with its offsets."""
        return self._topology.polygons.offsets, self._topology.side_vertices

    def _checked(self, dofs: Array) -> Array:
        """The kernels check no bounds, so the arrays' shapes must be right."""
        if dofs.shape != self._weights.shape:
            raise ValueError(f"the dofs must have the shape {self._weights.shape}.")
        return dofs
