"""Direct methods for a symmetric pencil A - λM, where a Krylov method will not do."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from vem_petsc.arrays import Array
from vem_petsc.parallel.collective import on_root
from vem_petsc.parallel.runtime import PETSc

_INFINITE = 1e-7  # 1 / (λ - shift) over its largest value, below which λ is the stabilisation's.


def is_definite(A: PETSc.Mat, M: PETSc.Mat, shift: float) -> bool:
    """Whether all eigenvalues are above `shift`: whether A - shift M has positive pivots alone."""
    comm, a, m = A.comm.tompi4py(), _gather(A), _gather(M)

    def check() -> bool:
        try:
            return bool((_factorize(a - shift * m).U.diagonal() > 0).all())
        except RuntimeError:  # A pivot is zero.
            return False

    return comm.bcast(on_root(comm, check, False))


def solve_densely(
    A: PETSc.Mat, M: PETSc.Mat, shift: float, has_mass: Array, count: int
) -> tuple[Array, Array]:
    """The lowest eigenvalues, and this rank's part of their vectors (count, rows).

    Args:
        A: The first matrix.
        M: The second, which vanishes but in a few rows.
        shift: A number below all eigenvalues.
        has_mass: Whether each owned row is one of those.
        count: How many are wanted.
    """
    comm, a, m = A.comm.tompi4py(), _gather(A), _gather(M)
    rows = np.flatnonzero(np.concatenate(comm.allgather(has_mass)))

    def solve() -> tuple[Array, list[Array]]:
        units = np.zeros((A.size[0], len(rows)))
        units[rows, np.arange(len(rows))] = 1
        span = _factorize(a - shift * m).solve(units)  # It holds every eigenvector.
        root = scipy.linalg.cholesky(span[rows], lower=True)
        inverses, weights = scipy.linalg.eigh(root.T @ (m[rows][:, rows] @ root))
        most = int((inverses > _INFINITE * inverses[-1]).sum())
        if count > most:
            raise ValueError(f"there are {most} eigenvalues, not {count}; refine the mesh.")
        inverses, weights = inverses[::-1][:count], weights[:, ::-1][:, :count]
        vectors = span @ scipy.linalg.solve_triangular(root.T, weights) / np.sqrt(inverses)
        return shift + 1 / inverses, np.split(vectors, A.getOwnershipRanges()[1:-1])

    nothing: tuple[Array, list[Array]] = np.zeros(0), []
    values, parts = on_root(comm, solve, nothing)
    return comm.bcast(values), comm.scatter(parts).T


def _gather(A: PETSc.Mat) -> scipy.sparse.csr_array:
    """The whole matrix on rank 0; elsewhere a part."""
    own = scipy.sparse.csr_array(A.getValuesCSR()[::-1], shape=(A.local_size[0], A.size[1]))
    return scipy.sparse.vstack(A.comm.tompi4py().gather(own) or [own], format="csr")


def _factorize(matrix: scipy.sparse.csr_array) -> scipy.sparse.linalg.SuperLU:
    """LU with the pivots on the diagonal, whose signs are then those of the eigenvalues."""
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
