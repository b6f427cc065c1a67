"""The scaling of a symmetric pencil A - λM, and the checks of its eigenpairs under that scaling."""

import numpy as np
import scipy

from vem_petsc.fem.petsc.backward_error import norms, scaled, times
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

# A pencil is rescaled if the ratio of the stiffnesses of two components is below this bound.
_BALANCED = 1e-8
# An eigenvector counts as independent if the squared sine of its angle to the span of the earlier
# eigenvectors exceeds this bound.
_INDEPENDENT = 1e-4


def stiffnesses(A: PETSc.Mat, has_mass: Array) -> Array:
    """A measure of the size of each owned row of A, which is not zero even for a constraint.

    The measure estimates the diagonal of a Schur complement. A row with mass gets its diagonal
    entry plus Σ a_ij² / |a_jj| over the rows j without mass. A constraint, which has neither mass
    nor a diagonal entry, gets that sum over all rows. So each size has the units of its own field.
    """
    diagonal = np.abs(A.getDiagonal().array_r)
    is_special = ~has_mass | (diagonal == 0)
    if not reduce(A.comm.tompi4py(), bool(is_special.any()), MPI.LOR):
        return diagonal

    squares = A.copy()
    indptr, indices, values = A.getValuesCSR()
    squares.setValuesCSR(indptr, indices, values**2)
    squares.assemble()

    inverse_diagonal = 1 / np.where(diagonal > 0, diagonal, np.inf)
    from_massless = times(squares, inverse_diagonal * ~has_mass)
    from_all = times(squares, inverse_diagonal)
    squares.destroy()
    return np.where(has_mass | (diagonal > 0), diagonal + from_massless * has_mass, from_all)


def balancing(comm: MPI.Comm, sizes: Array, components: Array, count: int) -> Array | None:
    """Factors that scale the rows and columns, or None if the matrices need no scaling.

    Scaling is needed if the components' units are too far apart for an LU.

    Args:
        comm: The communicator.
        sizes: The `stiffnesses` of the owned rows.
        components: The component of each owned row.
        count: The number of components.
    """
    largest = np.zeros(count)
    np.maximum.at(largest, components, sizes)
    largest = reduce(comm, largest, MPI.MAX)
    if not 0 < largest.min() < _BALANCED * largest.max():
        return None
    return np.sqrt(largest.max() / largest)[components]


def eigenpair_error(
    A: PETSc.Mat, M: PETSc.Mat, sizes: Array, values: Array, vectors: Array
) -> float:
    """The largest backward error of some eigenpairs, whose `vectors` are (count, owned rows).

    Rows and columns are scaled alike, by the `sizes` from `stiffnesses` and by the masses.
    """
    comm = A.comm.tompi4py()
    masses = M.getDiagonal().array_r

    # A curl leaves some rows with mass but no stiffness. They would have no scale for λ = 0, so
    # they get the least stiffness per mass that any other row has.
    has_both = (sizes > 0) & (masses > 0)
    softest = reduce(comm, (sizes[has_both] / masses[has_both]).min(initial=np.inf), MPI.MIN)
    if softest < np.inf:
        sizes = np.maximum(sizes, softest * masses)

    errors = []
    for value, vector in zip(values, vectors, strict=True):
        scales = np.sqrt(sizes + abs(value) * masses)
        residual = times(A, vector) - value * times(M, vector)
        residual_norm, vector_norm = norms(comm, scaled(residual, scales), scales * vector)
        errors.append(scaled(residual_norm, vector_norm))
    return float(np.nan_to_num(errors, nan=np.inf).max())


def orthonormalized(M: PETSc.Mat, vectors: list[PETSc.Vec]) -> Array | None:
    """The vectors (count, owned rows) made orthonormal in M, or None if they are dependent.

    The method is Cholesky QR, which gives the same vectors as Gram-Schmidt.
    """
    rows = np.array([vector.array_r for vector in vectors])
    product = M.createVecLeft()
    gram = np.zeros((len(rows), len(rows)))
    for i, vector in enumerate(vectors):
        M.mult(vector, product)
        gram[i] = rows @ product.array_r
    gram = reduce(M.comm.tompi4py(), gram)

    try:
        lower = scipy.linalg.cholesky(gram, lower=True)
    except ValueError:  # The Gram matrix is not definite, or not finite.
        return None
    is_independent = (lower.diagonal() ** 2 > _INDEPENDENT * gram.diagonal()).all()
    return scipy.linalg.inv(lower) @ rows if is_independent else None
