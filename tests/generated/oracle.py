"""Dense solutions of plainly assembled matrices. Every rank holds all of each array."""

import numpy as np
import scipy.linalg
import scipy.sparse

from vem_petsc.fem import petsc
from vem_petsc.parallel.runtime import PETSc


def whole(comm, owned):
    """The concatenation of all ranks' parts of an array."""
    return np.concatenate(comm.allgather(np.asarray(owned)))


def dofs_of(function):
    V = function.function_space
    return whole(V.mesh.comm, function.x.array[: V.layout.size_local])


def matrix(form):
    A = petsc.assemble_matrix(form)
    rows = scipy.sparse.csr_array(A.getValuesCSR()[::-1], shape=(A.local_size[0], A.size[1]))
    return whole(A.comm.tompi4py(), rows.toarray())


def vector(form):
    b = petsc.assemble_vector(form)
    b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    return whole(b.comm.tompi4py(), b.array_r)


class Bordered:
    """A matrix with the constraints Tᵀu = 0, whose multipliers add T to the load.

    The matrix is equilibrated. The scaling starts from `sizes`, the unknowns' expected magnitudes.
    """

    def __init__(self, A, T, sizes):
        self.size = len(A)
        B = np.block([[A, T], [T.T, np.zeros((T.shape[1],) * 2)]])

        # Each multiplier starts at the size at which it matters in some equation.
        equation_sizes = np.abs(A) @ sizes
        multiplier_sizes = 1 / (np.abs(T) / equation_sizes[:, None]).max(axis=0, initial=0)
        self.column_scales = np.append(sizes, multiplier_sizes)
        for _ in range(5):
            self.row_scales = 1 / np.abs(B * self.column_scales).max(axis=1, initial=0)
            magnitudes = np.abs(self.row_scales[:, None] * B * self.column_scales)
            self.column_scales /= np.sqrt(magnitudes.max(axis=0, initial=0))
        self.scaled = self.row_scales[:, None] * B * self.column_scales
        self.factors = scipy.linalg.lu_factor(self.scaled)

    @property
    def condition(self):
        if not self.size:
            return 1.0
        gecon = scipy.linalg.get_lapack_funcs("gecon", [self.scaled])
        reciprocal, _ = gecon(self.factors[0], np.linalg.norm(self.scaled, 1))
        return 1 / max(reciprocal, 1e-300)

    def solve(self, b):
        """The solution for one or several right-hand sides, with a step of iterative refinement."""
        load = np.zeros((len(self.row_scales), *b.shape[1:]), b.dtype)
        load[: self.size] = b
        load = (self.row_scales * load.T).T
        with np.errstate(all="ignore"):  # A singular matrix may give NaN.
            x = scipy.linalg.lu_solve(self.factors, load)
            x += scipy.linalg.lu_solve(self.factors, load - self.scaled @ x, check_finite=False)
            return (self.column_scales * x.T).T[: self.size]


def inverse_laplace(transform, t, count=28):
    """A function's value at a time, from its Laplace transform.

    The contour is that of Trefethen, Weideman and Schmelzer (2006). Unlike the matrix exponential,
    this also serves where the mass matrix is singular.
    """
    angles = np.pi * (np.arange(count // 2) + 0.5) * 2 / count
    a = 0.6407 * angles
    z = count * (0.5017 * angles / np.tan(a) - 0.6122 + 0.2645j * angles)
    slopes = count * (0.5017 * (1 / np.tan(a) - a / np.sin(a) ** 2) + 0.2645j)
    terms = [
        np.exp(point) * slope * transform(point / t) for point, slope in zip(z, slopes, strict=True)
    ]
    return 2 * np.sum(terms, axis=0).imag / (count * t)


def lowest_eigenvalues(A, M, T, sizes, shift, count):
    """The lowest eigenvalues of a symmetric pencil. M may be singular. `shift` is below them."""
    # Factorise M = root rootᵀ.
    rows = np.flatnonzero(M.diagonal() > 0)
    lengths = np.sqrt(M.diagonal()[rows])
    values, vectors = scipy.linalg.eigh(M[np.ix_(rows, rows)] / lengths / lengths[:, None])
    root = np.zeros((len(M), len(rows)))
    root[rows] = lengths[:, None] * vectors * np.sqrt(values.clip(0))

    # The eigenvalues of rootᵀ (A − shift M)⁻¹ root are 1 / (λ − shift).
    inverses = scipy.linalg.eigvalsh(root.T @ Bordered(A - shift * M, T, sizes).solve(root))
    return shift + 1 / inverses[::-1][:count]
