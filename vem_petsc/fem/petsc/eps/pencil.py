"""A symmetric pencil A - λM: the residuals of its eigenpairs, and direct methods on rank 0."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from vem_petsc.fem.petsc.backward_error import norms, scaled, times
from vem_petsc.fem.petsc.preconditioners.direct import gathered, to_root
from vem_petsc.parallel.collective import on_root, reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_INFINITE = 1e-7  # 1 / (λ - shift) over its largest value, below which λ is the stabilisation's.
_ROUNDING = 1e-9  # A negative eigenvalue this small, beside the diagonal, counts as zero.
_BALANCED = 1e-8  # The least ratio of two components' stiffnesses that is left as it is.
_INDEPENDENT = 1e-4  # The least squared sine of the angle between a vector and those before it.


def stiffnesses(A: PETSc.Mat, has_mass: Array) -> Array:
    """About the diagonal that each row would have if the rows of the other kind were eliminated.

    The two kinds are those with and without mass. Unlike the diagonal, the result is not zero for
    a constraint, and it follows the units of its own field alone.
    """
    diagonal = np.abs(A.getDiagonal().array_r)
    if not reduce(A.comm.tompi4py(), bool((~has_mass | (diagonal == 0)).any()), MPI.LOR):
        return diagonal
    squares = A.copy()
    indptr, indices, values = A.getValuesCSR()
    squares.setValuesCSR(indptr, indices, values**2)
    squares.assemble()
    inverse = 1 / np.where(diagonal > 0, diagonal, np.inf)
    from_massless = times(squares, inverse * ~has_mass)
    from_all = times(squares, inverse)
    squares.destroy()
    return np.where(has_mass | (diagonal > 0), diagonal + from_massless * has_mass, from_all)


def balancing(comm: MPI.Comm, sizes: Array, components: Array, count: int) -> Array | None:
    """Factors for the rows and columns, if the components' units are too far apart for an LU."""
    found = np.zeros(count)
    np.maximum.at(found, components, sizes)
    found = reduce(comm, found, MPI.MAX)
    if not 0 < found.min() < _BALANCED * found.max():
        return None
    return np.sqrt(found.max() / found)[components]


def pair_error(A: PETSc.Mat, M: PETSc.Mat, sizes: Array, values: Array, vectors: Array) -> float:
    """The largest backward error of eigenpairs, whose vectors are (count, owned rows).

    Rows and columns are scaled alike, by the `sizes` that `stiffnesses` gives and by the masses.
    """
    comm = A.comm.tompi4py()
    masses = M.getDiagonal().array_r
    errors = []
    # A row with mass alone, as a curl leaves some, would have no scale at the eigenvalue zero.
    has_both = (sizes > 0) & (masses > 0)
    softest = reduce(comm, (sizes[has_both] / masses[has_both]).min(initial=np.inf), MPI.MIN)
    if softest < np.inf:
        sizes = np.maximum(sizes, softest * masses)
    for value, vector in zip(values, vectors, strict=True):
        scales = np.sqrt(sizes + abs(value) * masses)
        residual = times(A, vector) - value * times(M, vector)
        errors.append(scaled(*norms(comm, scaled(residual, scales), scales * vector)))
    return float(np.nan_to_num(errors, nan=np.inf).max())


def orthonormalized(M: PETSc.Mat, vectors: list[PETSc.Vec]) -> Array | None:
    """Vectors after Gram-Schmidt in M (count, owned rows), or None if they are dependent."""
    rows = np.array([each.array_r for each in vectors])
    product = M.createVecLeft()
    gram = np.zeros((len(rows), len(rows)))
    for i, vector in enumerate(vectors):
        M.mult(vector, product)
        gram[i] = rows @ product.array_r
    try:
        root = scipy.linalg.cholesky(gram := reduce(M.comm.tompi4py(), gram), lower=True)
    except ValueError:  # It is not definite, or not finite.
        return None
    is_independent = (root.diagonal() ** 2 > _INDEPENDENT * gram.diagonal()).all()
    return scipy.linalg.inv(root) @ rows if is_independent else None


def is_definite(A: PETSc.Mat, M: PETSc.Mat, shift: float) -> bool:
    """Whether all eigenvalues are above `shift`: whether A - shift M has positive pivots alone."""
    comm = A.comm.tompi4py()
    a = gathered(A)
    m = gathered(M)
    return comm.bcast(on_root(comm, lambda: _has_positive_pivots(a - shift * m), False))


def is_semidefinite(M: PETSc.Mat) -> bool:
    """Whether a symmetric matrix has no eigenvalue that is negative beyond rounding."""
    comm = M.comm.tompi4py()
    m = gathered(M)

    def check() -> bool:
        rows = np.flatnonzero(abs(m) @ np.ones(m.shape[1]))
        block = m[rows][:, rows]
        return _has_positive_pivots(block + scipy.sparse.diags(_ROUNDING * block.diagonal()))

    return comm.bcast(on_root(comm, check, False))


def solve_densely(
    A: PETSc.Mat, M: PETSc.Mat, sizes: Array, shift: float, count: int
) -> tuple[Array, Array]:
    """The lowest eigenvalues, and this rank's part of their vectors (count, rows).

    Args:
        A: The first matrix.
        M: The second, which is zero except in a few rows.
        sizes: The `stiffnesses` of A's rows.
        shift: A number below all eigenvalues.
        count: How many are wanted.
    """
    comm = A.comm.tompi4py()
    a = gathered(A)
    m = gathered(M)
    plan = to_root(comm, len(sizes))
    sizes = plan.send(sizes)

    def solve() -> tuple[Array, Array]:
        masses = m.diagonal()
        rows = np.flatnonzero(masses)
        lengths = np.sqrt(masses[rows])
        # With M = R Rᵀ, the eigenvalues of Rᵀ (A - shift M)⁻¹ R are 1 / (λ - shift).
        squares, axes = scipy.linalg.eigh(m[rows][:, rows].toarray() / lengths / lengths[:, None])
        root = np.zeros((len(masses), len(rows)))
        root[rows] = lengths[:, None] * axes * np.sqrt(squares.clip(0))
        scale = scipy.sparse.diags(1 / np.sqrt(sizes + abs(shift) * masses))
        factors = scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(scale @ (a - shift * m) @ scale))
        span = scale @ factors.solve(scale @ root)
        inverses, weights = scipy.linalg.eigh(root.T @ span)
        most = int((inverses > _INFINITE * inverses[-1]).sum())
        if count > most:
            raise ValueError(f"there are {most} eigenvalues, not {count}; refine the mesh.")
        inverses = inverses[::-1][:count]
        weights = weights[:, ::-1][:, :count]
        return shift + 1 / inverses, span @ weights / inverses

    values, vectors = on_root(comm, solve, (np.zeros(0), np.zeros((0, count))))
    return comm.bcast(values), plan.reply(vectors).T


def _has_positive_pivots(matrix: scipy.sparse.csr_array) -> bool:
    try:
        return bool((matrix.diagonal() > 0).all() and (_factorize(matrix).U.diagonal() > 0).all())
    except RuntimeError:  # A pivot is zero.
        return False


def _factorize(matrix: scipy.sparse.csr_array) -> scipy.sparse.linalg.SuperLU:
    """LU with the pivots on the diagonal, whose signs are then those of the eigenvalues."""
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
