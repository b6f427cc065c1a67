"""A matrix with all that a linear solver needs to know of it."""

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.backward_error import RowSizes
from vem_petsc.fem.petsc.condensation.hybridization import Hybridization
from vem_petsc.fem.petsc.condensation.reduction import Reduction
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


class Use(enum.Enum):
    """How a matrix will be used, which decides whether factors are worth their cost."""

    ONCE = enum.auto()
    CHANGING = enum.auto()  # It is one of many, as in Newton's method.
    REPEATED = enum.auto()  # It serves many solves, as in time.
    SUBDOMAIN = enum.auto()  # It serves an outer iteration.
    IN_PARTS = enum.auto()  # The solver gets submatrices of it, as under PETSc's bounds.


@dataclass(frozen=True, eq=False)
class System:
    """A regular matrix: any null space has been pinned.

    Attributes:
        matrix: The matrix of all the dofs. Under a reduction it is a shell.
        layout: What its rows are.
        is_free: Whether each owned row is an equation, and not a Dirichlet condition.
        is_symmetric: Whether it is symmetric.
        is_advective: Whether advection dominates anywhere.
        use: How it will be used.
        preconditioning: The matrix to make the preconditioner from, if that is another.
        reduced: The smaller system that was assembled in its place, if any.
    """

    matrix: PETSc.Mat
    layout: RowLayout
    is_free: Array
    is_symmetric: bool = False
    is_advective: bool = False
    use: Use = Use.ONCE
    preconditioning: PETSc.Mat | None = None
    reduced: "Reduced | None" = None

    @property
    def is_hybridized(self) -> bool:
        """Whether the reduced system is one for multipliers on the edges."""
        return self.reduced is not None and isinstance(self.reduced.reduction, Hybridization)

    @functools.cached_property
    def rows(self) -> RowSizes:
        """The sizes of the rows."""
        if self.reduced is None:
            return RowSizes.of(self.matrix, self.layout, is_free=self.is_free)
        inner = self.reduced.system.rows
        table = self.reduced.reduction.row_sizes(inner.table)
        return RowSizes(inner.comm, table, self.layout, self.is_free)

    @functools.cached_property
    def columns(self) -> RowSizes:
        """The sizes of the transposed matrix's rows, for which a shell takes its own."""
        if self.is_symmetric or self.reduced is not None:
            return self.rows
        return RowSizes.of(self.matrix, self.layout, transposed=True, is_free=self.is_free)

    @functools.cached_property
    def _whole(self) -> "System | None":
        return self.reduced.assemble_whole() if self.reduced else None

    def assembled(self) -> "System":
        """The same system without a reduction. Collective at first use."""
        return self._whole or self


@dataclass(frozen=True)
class Reduced:
    """What is left of a system after static condensation or hybridisation.

    Attributes:
        reduction: Takes loads there, and solutions back.
        system: What is left.
        assemble_whole: Gives the whole system with an assembled matrix.
    """

    reduction: Reduction
    system: System
    assemble_whole: Callable[[], System]
