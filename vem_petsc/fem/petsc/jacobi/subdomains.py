"""The matrices and the solvers of the subdomains, each on its own group of ranks."""

import dataclasses

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.backward_error import norms
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition
from vem_petsc.fem.petsc.linear.solver import LinearSolver
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.system import System, Use
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_LOOSEST_RTOL = 0.1  # Even an inexact solve must reduce its residual by this factor.


def subdomain_systems(
    parts: Decomposition, broken: PETSc.Mat, layout: RowLayout, is_free: Array, is_symmetric: bool
) -> dict[int, System]:
    """The system of each of this rank's subdomains, copied out of the broken matrix."""
    free_garbage(MPI.COMM_SELF)  # Free the serial matrices and solvers of earlier set-ups.
    systems = {}
    for number, rows in parts.blocks.items():
        first_row = parts.comm.bcast(broken.owner_range[0] + rows.start)
        if parts.comm.size == 1:
            A = _serial_block(broken, rows)
        else:
            A = _parallel_block(broken, first_row, parts.comm)
        block_layout = layout.block(rows, first_row)
        systems[number] = System(A, block_layout, is_free[rows], is_symmetric, use=Use.SUBDOMAIN)
    return systems


def _serial_block(broken: PETSc.Mat, rows: slice) -> PETSc.Mat:
    """A copy of the diagonal block of some of this rank's rows."""
    local_matrix = broken.getDiagonalBlock()
    size = rows.stop - rows.start
    if size == local_matrix.size[0]:  # As a submatrix, PETSc would return the matrix itself.
        return local_matrix.copy()
    indices = PETSc.IS().createStride(size, rows.start, 1, PETSc.COMM_SELF)
    return local_matrix.createSubMatrix(indices, indices)


def _parallel_block(broken: PETSc.Mat, first_row: int, group: MPI.Comm) -> PETSc.Mat:
    """A copy of the diagonal block of a subdomain that is spread over a group of ranks."""
    indptr, columns, values = broken.getValuesCSR()
    size = (len(indptr) - 1, None)
    csr = indptr, (columns - first_row).astype(PETSc.IntType), values
    return PETSc.Mat().createAIJ((size, size), csr=csr, comm=group)


class SubdomainSolver:
    """Solves in all subdomains at once. Different groups of ranks do not communicate.

    Args:
        parts: The subdomains.
        systems: The system of each of this rank's subdomains.
        shift: What to add to the diagonal of each broken row.
        options: The problem's options, in which these solvers have the prefix `sub_`.
        is_fixed: A mask of the broken dofs that get a Dirichlet condition. If it is given, the
            systems' matrices are copied. Otherwise they are changed in place.

    Attributes:
        solvers: The solver of each of this rank's subdomains.
        failure: The first error message from this rank's subdomains, or an empty string.
    """

    def __init__(
        self,
        parts: Decomposition,
        systems: dict[int, System],
        shift: Array,
        options: ProblemOptions,
        is_fixed: Array | None = None,
    ) -> None:
        self.failure = ""
        self.solvers: dict[int, LinearSolver] = {}
        self._rows = parts.blocks
        self._has_users_ksp = bool(options.chosen("sub_ksp_"))
        for number, rows in parts.blocks.items():
            is_fixed_here = None if is_fixed is None else is_fixed[rows]
            system = _with_conditions(systems[number], shift[rows], is_fixed_here)
            self.solvers[number] = LinearSolver(system, options.inner("sub_"))

    @property
    def tolerance(self) -> float:
        """The largest backward error that the user's options allow this rank's solvers, or 0."""
        if not self._has_users_ksp:
            return 0.0
        return max(solver.tolerance for solver in self.solvers.values())

    def __call__(self, load: Array, accuracy: Array | None = None) -> Array:
        """The broken solution for a load. A failure gives NaN, which stops the whole iteration.

        If a broken vector `accuracy` is given, each subdomain may stop once its residual is as
        small in norm as the subdomain's part of `accuracy`.
        """
        solution = np.full(len(load), np.nan)
        for number, rows in self._rows.items():
            solver = self.solvers[number]
            b = load[rows]
            try:
                if accuracy is None or solver.ksp.getType() == "preonly" or self._has_users_ksp:
                    solution[rows] = solver.solve(b)
                else:
                    allowed, load_norm = norms(solver.ksp.comm.tompi4py(), accuracy[rows], b)
                    rtol = min(allowed / (load_norm or 1), _LOOSEST_RTOL)
                    solution[rows] = solver.solve_inexactly(b, rtol)
            except ConvergenceError as error:
                self.failure = self.failure or f"in subdomain {number}, {error}"
        return solution


def _with_conditions(system: System, shift: Array, is_fixed: Array | None) -> System:
    """A system with a shifted diagonal. Fixed rows and columns keep only their diagonal entries."""
    A = system.matrix
    is_free = system.is_free
    added = A.createVecLeft()
    added.array[:] = shift

    if is_fixed is not None:
        A = A.copy()
        is_free = is_free & ~is_fixed
        added.array[:] += np.where(is_fixed, A.getDiagonal().array_r, 0)
        fixed_rows = A.owner_range[0] + np.flatnonzero(is_fixed)
        A.zeroRowsColumns(fixed_rows.astype(PETSc.IntType), 0)

    A.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
    A.setOption(PETSc.Mat.Option.SYMMETRIC, system.is_symmetric)
    return dataclasses.replace(system, matrix=A, is_free=is_free)
