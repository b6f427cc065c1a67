"""The measure by which every solution is accepted: its true residual, free of units.

Each equation is divided by the size of its row. So neither the units of the unknown nor those of
a coefficient matter, and a region of small coefficients counts as much as any other. In a system,
each component is measured in units of its own size.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.petsc.assembly.row_layout import RowLayout, hierarchy_of
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc

EPSILON = float(np.finfo(float).eps)

_NEGLIGIBLE = 1e-8  # A component this small, beside what the others would make it, is rounding.


@dataclass(frozen=True)
class RowSizes:
    """About the 2-norm of each owned row of a matrix, in the columns of each component.

    Attributes:
        comm: The communicator.
        table: (components, rows).
        hierarchy: The matrix's hierarchy if it has several components, and otherwise None.
    """

    comm: MPI.Comm
    table: Array
    hierarchy: RowLayout | None

    @staticmethod
    def of(A: PETSc.Mat) -> "RowSizes":
        """Estimate the sizes from the diagonal, and from products with random vectors.

        They are kept in the matrix's attribute "row sizes" until it changes. A matrix that knows
        them may come with that.
        """
        hierarchy, (state, table) = hierarchy_of(A), A.getAttr("row sizes") or (None, np.zeros(0))
        hierarchy = hierarchy if hierarchy and hierarchy.is_system else None
        if state != A.stateGet():
            diagonal, random = np.abs(A.getDiagonal().array_r), np.random.default_rng(A.comm.rank)
            components = np.zeros(len(diagonal)) if hierarchy is None else hierarchy.components
            count = 1 if hierarchy is None else len(hierarchy.space.families)
            table = np.array([diagonal * (components == c) for c in range(count)])
            for c in range(count):
                for probe in random.uniform(-1, 1, (2, len(diagonal))):
                    table[c] = np.maximum(table[c], np.abs(times(A, probe * (components == c))))
            A.setAttr("row sizes", (A.stateGet(), table))
        return RowSizes(A.comm.tompi4py(), table, hierarchy)

    def plus(self, factor: float, other: "RowSizes") -> "RowSizes":
        """The row sizes of this matrix plus `factor` times another."""
        return dataclasses.replace(self, table=self.table + abs(factor) * other.table)

    def followed_by(self, sizes: Array) -> "RowSizes":
        """These sizes followed by those of more rows, such as a scalar's eliminated moments."""
        more = np.broadcast_to(sizes, (len(self.table), len(sizes)))
        return dataclasses.replace(self, table=np.hstack([self.table, more]))

    def mapped(self, function: Callable[[Array], Array], hierarchy: RowLayout) -> "RowSizes":
        """The sizes after a `function` has combined the rows, as when subdomains are glued."""
        table = np.array([function(row) for row in self.table])
        return RowSizes(self.comm, table, self.hierarchy and hierarchy)

    @property
    def plain(self) -> Array:
        """The sizes of the whole rows."""
        return self.table.sum(axis=0)

    def weighted(self, x: Array) -> tuple[Array, Array]:
        """The sizes for unknowns that are measured in units that suit x, and those units."""
        if self.hierarchy is None:
            return self.table[0], np.ones(len(x))
        units = _units(self.comm, self.hierarchy, self.table, x)
        return units @ self.table, units[self.hierarchy.components]

    def backward_error(self, residual: Array, x: Array, b: Array) -> float:
        """The backward error of a solution, in the units of `weighted`."""
        sizes, units = self.weighted(x)
        return backward_error(self.comm, residual, x / units, b, sizes)

    def worst_error(self, residual: Array, x: Array) -> float:
        """The backward error of the worst row, in the units of `weighted`."""
        sizes, units = self.weighted(x)
        error = largest(self.comm, scaled(residual, sizes))
        return error / (largest(self.comm, x / units) or 1) if error < np.inf else error


def _units(comm: MPI.Comm, hierarchy: RowLayout, table: Array, x: Array) -> Array:
    """The size of each component of x, relative to the largest. A true vector has only one.

    A component that vanishes, as the velocity does in a fluid at rest, gets the size at which it
    would matter in its equation.
    """
    space, count = hierarchy.space, len(table)
    groups = np.arange(count)
    if hierarchy.couplings.is_elastic or len(hierarchy.couplings.diffusing) < count:
        for span in space.vectors(hierarchy.dim):
            groups[span] = span[0]
    found, rows = np.zeros((count, count + 1)), groups[hierarchy.components]
    for column, values in zip([*groups, count], [*table, np.nan_to_num(np.abs(x))], strict=True):
        np.maximum.at(found[:, column], rows, values)
    found = reduce(comm, found, MPI.MAX)
    coefficients, own = found[:, :-1], found[:, -1]
    is_driven = (coefficients.diagonal() > 0) & np.isin(np.arange(count), hierarchy.nodal)

    units = own
    for _ in range(2):
        others = ((coefficients * units)[:, None] * (1 - np.eye(count))).max(axis=2)
        ratios = np.where(others > 0, scaled(others, coefficients), np.inf)
        induced = np.where(
            is_driven & (own + others.diagonal() > 0), ratios.diagonal(), ratios.min(0)
        )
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
    right.destroy(), left.destroy()
    return product


def scaled(values: Array, sizes: Array) -> Array:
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


def backward_error(comm: MPI.Comm, residual: Array, x: Array, b: Array, sizes: Array) -> float:
    """The relative change of the rows of A x = b that would make x exact; infinite for NaN."""
    error, *scales = norms(comm, scaled(residual, sizes), x, scaled(b, sizes))
    if not np.isfinite([error, *scales]).all():
        return np.inf
    return float(error / sum(scales)) if error else 0.0
