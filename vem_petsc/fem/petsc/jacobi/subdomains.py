"""The subdomains' own matrices and solvers, each on its own group of ranks."""

import numpy as np
import scipy.sparse

from vem_petsc.arrays import Array
from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition
from vem_petsc.fem.petsc.solvers.linear import Solver, default_options
from vem_petsc.fem.petsc.solvers.options import Settings
from vem_petsc.parallel.runtime import PETSc


class BlockSolver:
    """Solves with every block of a broken matrix at once. Groups do not communicate.

    Args:
        parts: The subdomains.
        broken: The block diagonal matrix.
        shift: What to add to its diagonal.
        is_fixed: Rows and columns of which only the diagonal stays.
        symmetric: Whether the matrix is.
        settings: The problem's options, in which these solvers have the prefix `sub_`.

    Attributes:
        solvers: The solver of each of this rank's subdomains.
        failure: What went wrong on this rank's subdomains, if anything.
    """

    def __init__(
        self,
        parts: Decomposition,
        broken: PETSc.Mat,
        shift: Array,
        is_fixed: Array,
        symmetric: bool,
        settings: Settings,
    ) -> None:
        self._symmetric, self.failure = symmetric, ""
        self.solvers: dict[int, Solver] = {}
        self._vectors: dict[int, tuple[slice, PETSc.Vec, PETSc.Vec]] = {}
        whole = scipy.sparse.csr_array(broken.getValuesCSR()[::-1], (len(shift), broken.size[1]))
        hierarchy = broken.getAttr("hierarchy")
        for number, rows in parts.blocks.items():
            start = parts.comm.bcast(broken.owner_range[0] + rows.start)
            block, size = whole[rows], (rows.stop - rows.start, None)
            indices = [a.astype(PETSc.IntType) for a in (block.indptr, block.indices - start)]
            A = PETSc.Mat().createAIJ((size, size), csr=(*indices, block.data), comm=parts.comm)
            A.setAttr("hierarchy", hierarchy.block(rows, start))
            x, b = A.createVecs()
            b.array[:] = shift[rows] + np.where(is_fixed[rows], A.getDiagonal().array_r, 0)
            A.zeroRowsColumns(
                A.owner_range[0] + np.flatnonzero(is_fixed[rows]).astype(PETSc.IntType), 0
            )
            A.setDiagonal(b, PETSc.InsertMode.ADD_VALUES)

            defaults, own = default_options(A, symmetric), settings.inner("sub_")
            if not own.is_chosen("pc_type") and defaults["pc_type"] in ("lu", "telescope"):
                defaults["ksp_type"] = "preonly"
            self.solvers[number] = Solver(A, defaults, own)
            self._vectors[number] = rows, x, b

    def __call__(self, right_side: Array) -> Array:
        """The solutions. A failure gives NaN, which stops the iteration on every rank."""
        solution = np.full(len(right_side), np.nan)
        for number, (rows, x, b) in self._vectors.items():
            b.array[:] = right_side[rows]
            try:
                self.solvers[number].solve(b, x, self._symmetric)
                solution[rows] = x.array_r
            except ConvergenceError as error:
                self.failure = self.failure or f"in subdomain {number}, {error}"
        return solution
