"""A matrix with all that a linear solver needs to know of it."""

import enum
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.backward_error import RowSizes
from vem_petsc.fem.petsc.condensation.hybridization import Hybridization
from vem_petsc.fem.petsc.condensation.reduction import Reduction
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


class Use(enum.Enum):
    """How a matrix will be used, which decides whether a factorisation is worth its cost."""

    ONCE = enum.auto()
    CHANGING = enum.auto()  # The matrix changes from solve to solve, as in Newton's method.
    REPEATED = enum.auto()  # The same matrix serves many solves, as in time stepping.
    SUBDOMAIN = enum.auto()  # The solves precondition an outer iteration.
    IN_PARTS = enum.auto()  # The solver gets only submatrices, as in an active set method.


@dataclass(frozen=True, eq=False)
class System:
    """A nonsingular matrix. Any null space has been pinned; see `null_space.deflation`.

    Attributes:
        matrix: The matrix of all the dofs. It is a shell matrix if there is a `reduced` system.
        layout: The component and the node of each row.
        is_free: Whether each owned row is an equation, and not a Dirichlet condition.
        is_symmetric: Whether the matrix is symmetric.
        defeats_multigrid: Whether multigrid would be slow or fail; see `linear.regime`.
        use: How the matrix will be used.
        preconditioning: The matrix to build the preconditioner from, if that is not `matrix`.
        reduced: The smaller system that was assembled in place of the whole matrix, if any.
        stiffness_ratio: In a time step, the size of the stiffness term relative to the mass term.
    """

    matrix: PETSc.Mat
    layout: RowLayout
    is_free: Array
    is_symmetric: bool = False
    defeats_multigrid: bool = False
    use: Use = Use.ONCE
    preconditioning: PETSc.Mat | None = None
    reduced: "Reduced | None" = None
    stiffness_ratio: float = math.inf

    @property
    def is_hybridized(self) -> bool:
        """Whether the reduced system is that of Lagrange multipliers on the edges."""
        return self.reduced is not None and isinstance(self.reduced.reduction, Hybridization)

    @functools.cached_property
    def rows(self) -> RowSizes:
        """The sizes of the matrix's rows. Collective at first use."""
        if self.reduced is None:
            return RowSizes.of(self.matrix, self.layout, is_free=self.is_free)
        reduced_rows = self.reduced.system.rows
        table = self.reduced.reduction.row_sizes(reduced_rows.table)
        return RowSizes(reduced_rows.comm, table, self.layout, self.is_free)

    @functools.cached_property
    def columns(self) -> RowSizes:
        """The sizes of the matrix's columns. A shell matrix uses those of its rows instead."""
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
        reduction: Maps a whole load to the reduced system, and a reduced solution back.
        system: The reduced system.
        assemble_whole: Returns the whole system with an assembled matrix.
    """

    reduction: Reduction
    system: System
    assemble_whole: Callable[[], System]
