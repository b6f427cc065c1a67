"""Direct methods for a symmetric pencil A - λM: tests of definiteness, and a dense eigensolver.

All of them gather the matrices on rank 0, and work there with SciPy.
"""

from __future__ import annotations

import numpy as np
import scipy

from vem_petsc.fem.petsc.preconditioners.direct import gathered, to_root
from vem_petsc.parallel.collective import on_root
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

# If 1 / (λ - shift) is below this fraction of its largest value, λ belongs to the stabilisation.
_SPURIOUS = 1e-7
# A negative eigenvalue of this size, relative to the diagonal, counts as zero.
_ROUNDING = 1e-9


def is_definite(A: PETSc.Mat, M: PETSc.Mat, shift: float) -> bool:
    """Whether A - shift M is positive definite, so that all eigenvalues are above `shift`."""
    comm = A.comm.tompi4py()
    a = gathered(A)
    m = gathered(M)
    return comm.bcast(on_root(comm, lambda: _has_positive_pivots(a - shift * m), False))


def is_semidefinite(M: PETSc.Mat) -> bool:
    """Whether a symmetric matrix is positive semidefinite, up to rounding."""
    comm = M.comm.tompi4py()
    m = gathered(M)

    def check() -> bool:
        nonzero_rows = np.flatnonzero(abs(m) @ np.ones(m.shape[1]))
        block = m[nonzero_rows][:, nonzero_rows]
        return _has_positive_pivots(block + scipy.sparse.diags(_ROUNDING * block.diagonal()))

    return comm.bcast(on_root(comm, check, False))


def solve_densely(
    A: PETSc.Mat, M: PETSc.Mat, sizes: Array, shift: float, count: int
) -> tuple[Array, Array]:
    """The lowest eigenvalues, and their eigenvectors (count, owned rows).

    Args:
        A: The stiffness matrix.
        M: The mass matrix. It must have few nonzero rows, since each is a row of the dense problem.
        sizes: The `pencil.stiffnesses` of the rows of A.
        shift: A number below all eigenvalues.
        count: The number of eigenvalues.
    """
    comm = A.comm.tompi4py()
    a = gathered(A)
    m = gathered(M)
    exchange = to_root(comm, len(sizes))
    all_sizes = exchange.send(sizes)

    nothing = np.zeros(0), np.zeros((0, count))
    values, vectors = on_root(comm, lambda: _lowest_pairs(a, m, all_sizes, shift, count), nothing)
    return comm.bcast(values), exchange.reply(vectors).T


def _lowest_pairs(
    a: scipy.sparse.csr_array, m: scipy.sparse.csr_array, sizes: Array, shift: float, count: int
) -> tuple[Array, Array]:
    """The lowest eigenvalues, and their eigenvectors (rows, count), by shift and invert.

    With M = R Rᵀ, the small dense matrix Rᵀ (A - shift M)⁻¹ R has the eigenvalues 1 / (λ - shift).
    """
    R = _square_root(m)
    scale = scipy.sparse.diags(1 / np.sqrt(sizes + abs(shift) * m.diagonal()))
    factors = scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(scale @ (a - shift * m) @ scale))
    responses = scale @ factors.solve(scale @ R)
    inverses, weights = scipy.linalg.eigh(R.T @ responses)

    most = int((inverses > _SPURIOUS * inverses[-1]).sum())
    if count > most:
        raise ValueError(f"there are {most} eigenvalues, not {count}; refine the mesh.")

    inverses = inverses[::-1][:count]
    weights = weights[:, ::-1][:, :count]
    return shift + 1 / inverses, responses @ weights / inverses


def _square_root(m: scipy.sparse.csr_array) -> Array:
    """A dense R (rows, rows with mass) for which R Rᵀ is a given semidefinite matrix."""
    masses = m.diagonal()
    rows = np.flatnonzero(masses)
    lengths = np.sqrt(masses[rows])
    values, axes = scipy.linalg.eigh(m[rows][:, rows].toarray() / lengths / lengths[:, None])
    R = np.zeros((len(masses), len(rows)))
    R[rows] = lengths[:, None] * axes * np.sqrt(values.clip(0))
    return R


def _has_positive_pivots(matrix: scipy.sparse.csr_array) -> bool:
    """Whether a symmetric matrix is positive definite.

    By Sylvester's law of inertia, pivots from the diagonal have the signs of the eigenvalues.
    """
    if not (matrix.diagonal() > 0).all():
        return False
    try:
        factors = scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # A pivot is zero.
        return False
    return bool((factors.U.diagonal() > 0).all())
