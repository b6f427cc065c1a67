"""Direct solvers. PETSc's own LU is the fastest on small systems, but it does not pivot."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.runtime import MPI, PETSc

SMALL = 4000
"""Reduction, up to which LU is as fast as multigrid."""

# The number of matrix entries up to which factors beat multigrid: at order 1, and at higher orders.
_CHEAP = 4e5, 2.5e5

# PETSc's test for a zero pivot is absolute, and fails on meshes of micrometres.
TINY_PIVOTS = {"pc_factor_zeropivot": 1e-300, "telescope_pc_factor_zeropivot": 1e-300}


def direct_options(comm: MPI.Comm, size: int, pivots: bool = False) -> dict[str, Any]:
    """The fastest LU, or the fastest that `pivots`. A small matrix is factorised on one rank."""
    if (size > SMALL and _has_mumps()) or (pivots and not _has_mumps()):
        return pivoting_options()
    serial = pivoting_options() if pivots else {"pc_type": "lu"}
    if comm.size == 1:
        return serial
    outer = {"pc_type": "telescope", "pc_telescope_reduction_factor": comm.size}
    inner = serial | {"ksp_type": "preonly"}
    return outer | {f"telescope_{name}": value for name, value in inner.items()}


def pivoting_options() -> dict[str, Any]:
    """An LU that pivots: by MUMPS if PETSc has it, or else by SciPy on one rank."""
    if _has_mumps():
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    return {"pc_type": "python", "pc_python_type": f"{__name__}.PivotingLU"}


def cheap_factors(entries: float, degree: int, symmetric: bool) -> dict[str, Any]:
    """MUMPS's Cholesky or LU where it beats multigrid for a scalar on one rank; or else nothing.

    At such sizes the quickest ordering, by minimum degree, is the best.
    """
    if not _has_mumps() or entries > _CHEAP[degree > 1]:
        return {}
    method = {"pc_type": "cholesky" if symmetric else "lu", "mat_mumps_icntl_7": 0}
    return pivoting_options() | method


def _has_mumps() -> bool:
    return PETSc.Sys.hasExternalPackage("mumps")


def to_root(comm: MPI.Comm, count: int) -> Exchange:
    """A plan that gathers so many rows of each rank on rank 0."""
    return Exchange(comm, np.zeros(count, np.int64))


def gathered(A: PETSc.Mat) -> scipy.sparse.csr_array:
    """The whole matrix on rank 0, and no rows elsewhere."""
    comm, (indptr, indices, values) = A.comm.tompi4py(), A.getValuesCSR()
    sizes = to_root(comm, len(indptr) - 1).send(np.diff(indptr))
    entries = to_root(comm, len(values))
    parts = entries.send(values), entries.send(indices), offsets_of(sizes)
    return scipy.sparse.csr_array(parts, shape=(len(sizes), A.size[1]))


class PivotingLU:
    """The context of a Python PC: SciPy's SuperLU on rank 0."""

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        A = pc.getOperators()[1]
        self._plan, matrix = to_root(A.comm.tompi4py(), A.local_size[0]), gathered(A)
        self._factors = None
        sizes = abs(matrix) @ np.ones(A.size[1])
        if len(sizes) and (sizes > 0).all():
            self._scale = 1 / sizes  # Without it, the units of a row would choose the pivots.
            try:
                scaled = scipy.sparse.diags(self._scale) @ matrix
                self._factors = scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(scaled))
            except (RuntimeError, MemoryError):
                return

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this for x = A⁻¹ b."""
        x.array[:] = self._plan.reply(self._solve(self._plan.send(b.array_r)))

    def _solve(self, b: Array) -> Array:
        """Without factors, NaN: that stops the iteration on every rank."""
        return b * np.nan if self._factors is None else self._factors.solve(self._scale * b)
