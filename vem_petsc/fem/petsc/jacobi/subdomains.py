"""The subdomains' own matrices and solvers, each on its own group of ranks."""

import functools

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition
from vem_petsc.fem.petsc.linear.backward_error import norms
from vem_petsc.fem.petsc.linear.methods import default_options
from vem_petsc.fem.petsc.linear.solver import Roughness, Solver
from vem_petsc.fem.petsc.options import Settings
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import MPI, PETSc

_ROUGHEST = 0.1


def blocks_of(parts: Decomposition, broken: PETSc.Mat) -> dict[int, PETSc.Mat]:
    """The matrix of each of this rank's subdomains, on its group of ranks."""
    free_garbage(MPI.COMM_SELF)  # Earlier blocks of one rank, and their solvers, wait there.
    blocks, hierarchy = {}, broken.getAttr("hierarchy")
    for number, rows in parts.blocks.items():
        start = parts.comm.bcast(broken.owner_range[0] + rows.start)
        if parts.comm.size == 1:
            own = PETSc.IS().createStride(rows.stop - rows.start, rows.start, 1, PETSc.COMM_SELF)
            whole = broken.getDiagonalBlock()
            is_all = own.size == whole.size[0]  # PETSc would then give the matrix itself.
            blocks[number] = whole.copy() if is_all else whole.createSubMatrix(own, own)
        else:  # A rank of a larger group has no other subdomain.
            (indptr, indices, values), size = broken.getValuesCSR(), (rows.stop, None)
            csr = indptr, (indices - start).astype(PETSc.IntType), values
            blocks[number] = PETSc.Mat().createAIJ((size, size), csr=csr, comm=parts.comm)
        blocks[number].setAttr("hierarchy", hierarchy.block(rows, start))
    return blocks


def copies_of(blocks: dict[int, PETSc.Mat]) -> dict[int, PETSc.Mat]:
    """A copy of each matrix, with its hierarchy."""
    copies = {number: A.copy() for number, A in blocks.items()}
    for number, A in blocks.items():
        copies[number].setAttr("hierarchy", A.getAttr("hierarchy"))
    return copies


class BlockSolver:
    """Solves in every subdomain at once. Groups do not communicate.

    Args:
        parts: The subdomains.
        blocks: Their matrices, which it takes over and changes.
        shift: What to add to the diagonal of each broken row.
        is_fixed: Rows and columns of which only the diagonal stays, if any.
        symmetric: Whether the matrices are symmetric.
        settings: The problem's options, in which these solvers have the prefix `sub_`.

    Attributes:
        solvers: The solver of each of this rank's subdomains.
        failure: What went wrong on this rank's subdomains, if anything.
    """

    def __init__(
        self,
        parts: Decomposition,
        blocks: dict[int, PETSc.Mat],
        shift: Array,
        is_fixed: Array | None,
        symmetric: bool,
        settings: Settings,
    ) -> None:
        self._symmetric, self.failure = symmetric, ""
        self.solvers: dict[int, Solver] = {}
        self._is_ours = not settings.chosen("sub_ksp_")
        self._vectors: dict[int, tuple[slice, PETSc.Vec, PETSc.Vec]] = {}
        for number, rows in parts.blocks.items():
            A = blocks[number]
            x, b = A.createVecs()
            b.array[:] = shift[rows]
            if is_fixed is not None:
                b.array[:] += np.where(is_fixed[rows], A.getDiagonal().array_r, 0)
                fixed = A.owner_range[0] + np.flatnonzero(is_fixed[rows])
                A.zeroRowsColumns(fixed.astype(PETSc.IntType), 0)
            A.setDiagonal(b, PETSc.InsertMode.ADD_VALUES)

            A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
            own = settings.inner("sub_")
            defaults = default_options(A, symmetric, own)
            is_direct = defaults["pc_type"] in ("lu", "cholesky", "telescope")
            if is_direct and not own.is_chosen("pc_type"):
                defaults["ksp_type"] = "preonly"
            self.solvers[number] = Solver(A, defaults, own)
            self._vectors[number] = rows, x, b

    @property
    def tolerance(self) -> float:
        """The largest backward error that the user lets one of this rank's solvers leave."""
        return 0.0 if self._is_ours else max(each.tolerance for each in self.solvers.values())

    def __call__(self, right_side: Array, accuracy: Array | None = None) -> Array:
        """The solutions. A failure gives NaN, which stops the iteration on every rank.

        Given an `accuracy`, each subdomain stops at a residual no larger than its part of that.
        """
        solution = np.full(len(right_side), np.nan)
        for number, (rows, x, b) in self._vectors.items():
            solver, b.array[:] = self.solvers[number], right_side[rows]
            solver.roughness = None
            if accuracy is not None and solver.ksp.getType() != "preonly":
                enough, size = norms(b.comm.tompi4py(), accuracy[rows], right_side[rows])
                rtol = min(enough / (size or 1), _ROUGHEST)
                solver.roughness = functools.partial(Roughness, rtol, is_plain=True)
            try:
                solver.solve(b, x, self._symmetric)
                solution[rows] = x.array_r
            except ConvergenceError as error:
                self.failure = self.failure or f"in subdomain {number}, {error}"
        return solution
