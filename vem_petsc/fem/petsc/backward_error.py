"""The backward error: the true residual, free of units. Every solution must pass this test.

Each equation is divided by the size of its row. So neither the units of the unknown nor those of
a coefficient matter, and a region of small coefficients counts as much as any other. In a system
of PDEs, each component of the unknown is measured in units of its own size.

All arrays hold the entries that this rank owns.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

EPSILON = float(np.finfo(float).eps)

# A component counts as zero below this fraction of the size at which it would balance the other
# components' terms in an equation.
_NEGLIGIBLE = 1e-8


class Scaling(NamedTuple):
    """The scaling of a system's equations and unknowns.

    Attributes:
        sizes: The size of each row, when the unknowns are measured in `units`.
        units: The unit of each unknown.
    """

    sizes: Array
    units: Array


@dataclass(frozen=True)
class RowSizes:
    """Estimates of the 2-norms of a matrix's rows, split by the component of the columns.

    Attributes:
        comm: The communicator.
        table: (components, owned rows), the size of each row in the columns of each component.
        layout: The component and the node of each row.
        is_free: Whether each row is an equation. The 1 on the diagonal of a Dirichlet row says
            nothing about the units.
    """

    comm: MPI.Comm
    table: Array
    layout: RowLayout
    is_free: Array | bool = True

    @staticmethod
    def of(
        A: PETSc.Mat, layout: RowLayout, transposed: bool = False, is_free: Array | bool = True
    ) -> "RowSizes":
        """Estimate the sizes from the diagonal, and from products with two random vectors."""
        diagonal = np.abs(A.getDiagonal().array_r)
        random = np.random.default_rng(A.comm.rank)
        table = np.empty((len(layout.space.families), len(diagonal)))
        for component, sizes in enumerate(table):
            in_component = layout.components == component
            sizes[:] = diagonal * in_component
            for probe in random.uniform(-1, 1, (2, len(diagonal))):
                image = times(A, probe * in_component, transposed)
                np.maximum(sizes, np.abs(image), out=sizes)
        return RowSizes(A.comm.tompi4py(), table, layout, is_free)

    def plus(self, factor: float, other: "RowSizes") -> "RowSizes":
        """The row sizes of this matrix plus `factor` times another matrix."""
        return dataclasses.replace(self, table=self.table + abs(factor) * other.table)

    @property
    def plain(self) -> Array:
        """The size of each whole row, with all components in the same units."""
        return self.table.sum(axis=0)

    def weighted(self, x: Array) -> Scaling:
        """The scaling in which each component's unit is its size in x, relative to the largest."""
        if not self.layout.is_system:
            return Scaling(self.table[0], np.ones(len(x)))
        units = self._component_units(x)
        return Scaling(units @ self.table, units[self.layout.components])

    def largest_weighted_sizes(self, x: Array) -> Array:
        """For each component, the largest `weighted` size among its rows."""
        return self._largest_by_component(self.weighted(x).sizes)

    def symmetrizing_factors(self) -> Array:
        """A factor for each component's rows that makes the blocks (i, j) and (j, i) alike in size.

        If the block (j, i) is zero, the block (i, j) becomes about as large as the diagonal blocks.
        """
        blocks = np.transpose([self._largest_by_component(sizes) for sizes in self.table])
        diagonal = blocks.diagonal()
        i, j = np.nonzero(blocks * np.outer(diagonal > 0, diagonal > 0))
        mirrors = np.where(blocks[j, i] > 0, blocks[j, i], diagonal[i] * diagonal[j] / blocks[i, j])

        # Solve log f_j - log f_i = log(block / mirror) for the factors f, by least squares.
        identity = np.eye(len(blocks))
        differences = identity[j] - identity[i]
        logarithms, *_ = np.linalg.lstsq(differences, np.log(blocks[i, j] / mirrors), rcond=None)
        return np.exp(logarithms)

    def backward_error(self, residual: Array, x: Array, b: Array) -> float:
        """The normwise backward error ‖Dr‖ / (‖x‖ + ‖Db‖), where D divides each row by its size.

        The error is infinite if any entry is NaN.
        """
        sizes, units = self.weighted(x)
        all_norms = norms(self.comm, scaled(residual, sizes), x / units, scaled(b, sizes))
        if not np.isfinite(all_norms).all():
            return np.inf
        residual_norm, solution_norm, load_norm = all_norms
        return float(residual_norm / (solution_norm + load_norm)) if residual_norm else 0.0

    def worst_error(self, residual: Array, x: Array) -> float:
        """The backward error of the worst row: ‖Dr‖ / ‖x‖ in the maximum norm."""
        sizes, units = self.weighted(x)
        residual_norm = largest(self.comm, scaled(residual, sizes))
        if residual_norm == np.inf:
            return residual_norm
        return residual_norm / (largest(self.comm, x / units) or 1)

    def _largest_by_component(self, values: Array) -> Array:
        """For each component, the largest of the values in its free rows on all ranks."""
        maxima = np.zeros(len(self.table))
        np.maximum.at(maxima, self.layout.components, values * self.is_free)
        return reduce(self.comm, maxima, MPI.MAX)

    def _component_units(self, x: Array) -> Array:
        """The size of each component of x, relative to the largest component.

        A component that vanishes, as the velocity does in a fluid at rest, gets the size at which
        it would matter in an equation.
        """
        groups = self._unit_groups()
        count = len(groups)
        coefficients, magnitudes = self._group_maxima(groups, x)
        is_nodal = np.isin(np.arange(count), self.layout.nodal)
        has_own_equation = (coefficients.diagonal() > 0) & is_nodal

        units = magnitudes
        for _ in range(2):  # The second pass uses the units that the first gave to zero groups.
            # In equation i, others[i, j] is the largest term that is not of group j, and
            # ratios[i, j] is the size at which group j would balance that term.
            terms = coefficients * units
            others = (terms[:, None] * (1 - np.eye(count))).max(axis=2)
            ratios = np.where(others > 0, scaled(others, coefficients), np.inf)

            uses_own_equation = has_own_equation & (magnitudes + others.diagonal() > 0)
            induced = np.where(uses_own_equation, ratios.diagonal(), ratios.min(axis=0))
            is_negligible = np.isfinite(induced) & (magnitudes <= _NEGLIGIBLE * induced)
            units = np.where(is_negligible, induced, magnitudes)

        units = units[groups] / (units.max() or 1)
        return np.where(units > 0, units, 1.0)

    def _unit_groups(self) -> Array:
        """For each component, the first of the components that share its unit.

        The components of a vector in space, such as a displacement or a velocity, share one unit.
        But if all components diffuse, and are not coupled as in elasticity, each has its own unit.
        """
        layout = self.layout
        groups = np.arange(len(self.table))
        if layout.couplings.is_elastic or len(layout.couplings.diffusing) < len(groups):
            for span in layout.space.vectors(layout.dim):
                groups[span] = span[0]
        return groups

    def _group_maxima(self, groups: Array, x: Array) -> tuple[Array, Array]:
        """The largest row size in each block (groups, groups), and each group's largest |x|."""
        count = len(groups)
        group_of_rows = groups[self.layout.components]
        maxima = np.zeros((count, count + 1))  # The last column is for x.
        for group, sizes in zip(groups, self.table * self.is_free, strict=True):
            np.maximum.at(maxima[:, group], group_of_rows, sizes)
        np.maximum.at(maxima[:, count], group_of_rows, np.nan_to_num(np.abs(x)))

        maxima = reduce(self.comm, maxima, MPI.MAX)
        return maxima[:, :count], maxima[:, count]


def times(matrix: PETSc.Mat, x: Array, transposed: bool = False) -> Array:
    """The product of a matrix, or of its transpose, with a vector."""
    right, left = matrix.createVecs()
    if transposed:
        left.array[:] = x
        matrix.multTranspose(left, right)
        product = right.array_r.copy()
    else:
        right.array[:] = x
        matrix.mult(right, left)
        product = left.array_r.copy()
    right.destroy()
    left.destroy()
    return product


def scaled(values: Array | float, sizes: Array | float) -> Array:
    """The quotient values / sizes without warnings. 0 / 0 gives 0, and x / 0 gives infinity."""
    with np.errstate(all="ignore"):
        return np.where(values == 0, 0.0, values / sizes)


def norms(comm: MPI.Comm, *arrays: Array) -> Array:
    """The global 2-norm of each array, in one collective call."""
    with np.errstate(all="ignore"):
        return np.sqrt(reduce(comm, [array @ array for array in arrays]))


def largest(comm: MPI.Comm, values: Array) -> float:
    """The global maximum norm of an array. It is infinite if any entry is NaN."""
    local = np.abs(values).max(initial=0)
    return float(reduce(comm, np.inf if np.isnan(local) else local, MPI.MAX))
