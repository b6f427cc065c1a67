"""The subdomains' own matrices and solvers, each on its own group of ranks."""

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

_ROUGHEST = 0.1


def blocks_of(
    parts: Decomposition, broken: PETSc.Mat, layout: RowLayout, is_free: Array, symmetric: bool
) -> dict[int, System]:
    """The system of each of this rank's subdomains, on its group of ranks."""
    free_garbage(MPI.COMM_SELF)  # Earlier blocks of one rank, and their solvers, wait there.
    blocks = {}
    for number, rows in parts.blocks.items():
        start = parts.comm.bcast(broken.owner_range[0] + rows.start)
        if parts.comm.size == 1:
            own = PETSc.IS().createStride(rows.stop - rows.start, rows.start, 1, PETSc.COMM_SELF)
            whole = broken.getDiagonalBlock()
            is_all = own.size == whole.size[0]  # PETSc would then give the matrix itself.
            A = whole.copy() if is_all else whole.createSubMatrix(own, own)
        else:  # A rank of a larger group has no other subdomain.
            (indptr, indices, values) = broken.getValuesCSR()
            size = (rows.stop, None)
            csr = indptr, (indices - start).astype(PETSc.IntType), values
            A = PETSc.Mat().createAIJ((size, size), csr=csr, comm=parts.comm)
        own_layout = layout.block(rows, start)
        blocks[number] = System(A, own_layout, is_free[rows], symmetric, use=Use.SUBDOMAIN)
    return blocks


class BlockSolver:
    """Solves in every subdomain at once. Groups do not communicate.

    Args:
        parts: The subdomains.
        blocks: Their systems.
        shift: What to add to the diagonal of each broken row.
        settings: The problem's options, in which these solvers have the prefix `sub_`.
        is_fixed: Rows and columns of which only the diagonal stays. With them, the matrices are
            copied; without, they are taken over and changed.

    Attributes:
        solvers: The solver of each of this rank's subdomains.
        failure: What went wrong on this rank's subdomains, if anything.
    """

    def __init__(
        self,
        parts: Decomposition,
        blocks: dict[int, System],
        shift: Array,
        settings: ProblemOptions,
        is_fixed: Array | None = None,
    ) -> None:
        self.failure = ""
        self.solvers: dict[int, LinearSolver] = {}
        self._rows = parts.blocks
        self._is_ours = not settings.chosen("sub_ksp_")
        for number, rows in parts.blocks.items():
            system = blocks[number]
            A = system.matrix
            is_free = system.is_free
            added = A.createVecLeft()
            added.array[:] = shift[rows]
            if is_fixed is not None:
                A = A.copy()
                is_free = is_free & ~is_fixed[rows]
                added.array[:] += np.where(is_fixed[rows], A.getDiagonal().array_r, 0)
                fixed = A.owner_range[0] + np.flatnonzero(is_fixed[rows])
                A.zeroRowsColumns(fixed.astype(PETSc.IntType), 0)
            A.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
            A.setOption(PETSc.Mat.Option.SYMMETRIC, system.is_symmetric)
            system = dataclasses.replace(system, matrix=A, is_free=is_free)
            self.solvers[number] = LinearSolver(system, settings.inner("sub_"))

    @property
    def tolerance(self) -> float:
        """The largest backward error that the user lets one of this rank's solvers leave."""
        return 0.0 if self._is_ours else max(each.tolerance for each in self.solvers.values())

    def __call__(self, right_side: Array, accuracy: Array | None = None) -> Array:
        """The solutions. A failure gives NaN, which stops the iteration on every rank.

        Given an `accuracy`, each subdomain stops at a residual no larger than its part of that.
        """
        solution = np.full(len(right_side), np.nan)
        for number, rows in self._rows.items():
            solver = self.solvers[number]
            b = right_side[rows]
            try:
                if accuracy is None or solver.ksp.getType() == "preonly" or not self._is_ours:
                    solution[rows] = solver.solve(b)
                else:
                    enough, size = norms(solver.ksp.comm.tompi4py(), accuracy[rows], b)
                    solution[rows] = solver.estimate(b, min(enough / (size or 1), _ROUGHEST))
            except ConvergenceError as error:
                self.failure = self.failure or f"in subdomain {number}, {error}"
        return solution
