"""The measure by which every solution is accepted: its true residual, free of units.

Each equation is divided by the size of its row. So neither the units of the unknown nor those of
a coefficient matter, and a region of small coefficients counts as much as any other. In a system,
each component is measured in units of its own size.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

EPSILON = float(np.finfo(float).eps)

_NEGLIGIBLE = 1e-8  # A component this small, beside what the others would make it, is rounding.


@dataclass(frozen=True)
class RowSizes:
    """About the 2-norm of each owned row of a matrix, in the columns of each component.

    Attributes:
        comm: The communicator.
        table: (components, rows).
        layout: What the rows are.
        is_free: Whether each is an equation. The 1 of a Dirichlet row says nothing of the units.
    """

    comm: MPI.Comm
    table: Array
    layout: RowLayout
    is_free: Array | bool = True

    @staticmethod
    def of(
        A: PETSc.Mat, layout: RowLayout, transposed: bool = False, is_free: Array | bool = True
    ) -> "RowSizes":
        """Estimate the sizes from the diagonal, and from products with random vectors."""
        diagonal = np.abs(A.getDiagonal().array_r)
        random = np.random.default_rng(A.comm.rank)
        table = np.empty((len(layout.space.families), len(diagonal)))
        for component, sizes in enumerate(table):
            is_own = layout.components == component
            sizes[:] = diagonal * is_own
            for probe in random.uniform(-1, 1, (2, len(diagonal))):
                np.maximum(sizes, np.abs(times(A, probe * is_own, transposed)), out=sizes)
        return RowSizes(A.comm.tompi4py(), table, layout, is_free)

    def plus(self, factor: float, other: "RowSizes") -> "RowSizes":
        """The row sizes of this matrix plus `factor` times another."""
        return dataclasses.replace(self, table=self.table + abs(factor) * other.table)

    @property
    def plain(self) -> Array:
        """The sizes of the whole rows."""
        return self.table.sum(axis=0)

    def weighted(self, x: Array) -> tuple[Array, Array]:
        """The sizes for unknowns that are measured in units that suit x, and those units."""
        if not self.layout.is_system:
            return self.table[0], np.ones(len(x))
        units = self._units(x)
        return units @ self.table, units[self.layout.components]

    def of_components(self, x: Array) -> Array:
        """The largest weighted size among the rows of each component."""
        return self._largest(self.weighted(x)[0])

    def symmetrizing(self) -> Array:
        """A factor for each component's rows, under which the blocks are like their mirror images.

        A block without one becomes about as strong as those on the diagonal.
        """
        blocks = np.transpose([self._largest(each) for each in self.table])
        diagonal = blocks.diagonal()
        identity = np.eye(len(blocks))
        i, j = np.nonzero(blocks * np.outer(diagonal > 0, diagonal > 0))
        mirrors = np.where(blocks[j, i] > 0, blocks[j, i], diagonal[i] * diagonal[j] / blocks[i, j])
        return np.exp(
            np.linalg.lstsq(identity[j] - identity[i], np.log(blocks[i, j] / mirrors), None)[0]
        )

    def backward_error(self, residual: Array, x: Array, b: Array) -> float:
        """The relative change of the rows of A x = b that would make x exact; infinite for NaN."""
        sizes, units = self.weighted(x)
        error, *scales = norms(self.comm, scaled(residual, sizes), x / units, scaled(b, sizes))
        if not np.isfinite([error, *scales]).all():
            return np.inf
        return float(error / sum(scales)) if error else 0.0

    def worst_error(self, residual: Array, x: Array) -> float:
        """The backward error of the worst row."""
        sizes, units = self.weighted(x)
        error = largest(self.comm, scaled(residual, sizes))
        return error / (largest(self.comm, x / units) or 1) if error < np.inf else error

    def _largest(self, values: Array) -> Array:
        found = np.zeros(len(self.table))
        np.maximum.at(found, self.layout.components, values * self.is_free)
        return reduce(self.comm, found, MPI.MAX)

    def _units(self, x: Array) -> Array:
        """The size of each component of x, relative to the largest. A true vector has only one.

        A component that vanishes, as the velocity does in a fluid at rest, gets the size at which
        it would matter in its equation.
        """
        layout = self.layout
        count = len(self.table)
        groups = np.arange(count)
        if layout.couplings.is_elastic or len(layout.couplings.diffusing) < count:
            for span in layout.space.vectors(layout.dim):
                groups[span] = span[0]
        # The largest entries of each group's rows: in each group's columns, and in x.
        found = np.zeros((count, count + 1))
        rows = groups[layout.components]
        table = self.table * self.is_free
        columns = zip([*groups, count], [*table, np.nan_to_num(np.abs(x))], strict=True)
        for column, values in columns:
            np.maximum.at(found[:, column], rows, values)
        found = reduce(self.comm, found, MPI.MAX)
        coefficients = found[:, :-1]
        own = found[:, -1]
        is_driven = (coefficients.diagonal() > 0) & np.isin(np.arange(count), layout.nodal)

        units = own
        for _ in range(2):
            others = ((coefficients * units)[:, None] * (1 - np.eye(count))).max(axis=2)
            ratios = np.where(others > 0, scaled(others, coefficients), np.inf)
            is_direct = is_driven & (own + others.diagonal() > 0)
            induced = np.where(is_direct, ratios.diagonal(), ratios.min(axis=0))
            units = np.where(np.isfinite(induced) & (own <= _NEGLIGIBLE * induced), induced, own)
        units = units[groups] / (units.max() or 1)
        return np.where(units > 0, units, 1.0)


def times(matrix: PETSc.Mat, x: Array, transposed: bool = False) -> Array:
    """A matrix, or its transpose, times a vector. Both arrays hold owned entries."""
    right, left = matrix.createVecs()
    source, target = (left, right) if transposed else (right, left)
    source.array[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(source, target)
    product = target.array_r.copy()
    right.destroy()
    left.destroy()
    return product


def scaled(values: Array | float, sizes: Array | float) -> Array:
    """A residual or a load, divided by the sizes of its rows. An empty row gives 0 or infinity."""
    with np.errstate(all="ignore"):
        return np.where(values == 0, 0.0, values / sizes)


def norms(comm: MPI.Comm, *arrays: Array) -> Array:
    """The 2-norm of each array of owned entries, in one collective."""
    with np.errstate(all="ignore"):
        return np.sqrt(reduce(comm, [each @ each for each in arrays]))


def largest(comm: MPI.Comm, values: Array) -> float:
    """The largest magnitude on any rank, which is infinite if there is a NaN."""
    own = np.abs(values).max(initial=0)
    return float(reduce(comm, np.inf if np.isnan(own) else own, MPI.MAX))
