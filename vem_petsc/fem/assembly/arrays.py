"""The assembly functions of `fem`, which give an `la.Vector` or a matrix for SciPy.

Those of `fem.petsc` have the same names, and give PETSc's types.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import overload

import numpy as np
import numpy.typing as npt
import scipy

from vem_petsc.fem.assembly import interpolation_matrices, petsc
from vem_petsc.fem.assembly.arguments import FormLike, check_unpacked, of_rank
from vem_petsc.fem.assembly.loads import add_load
from vem_petsc.fem.assembly.operators import checked_vector
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.la.ghosted import Vector
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.utilities.arrays import Array


class MatrixCSR:
    """An assembled matrix that can be converted for SciPy or numpy."""

    def __init__(self, A: PETSc.Mat) -> None:
        self._A = A

    def scatter_reverse(self) -> None:
        """Do nothing: assembly has already sent every row to its owner."""

    def squared_norm(self) -> float:
        """The sum of the squares of all entries."""
        return float(self._A.norm(PETSc.NormType.FROBENIUS)) ** 2

    def to_scipy(self) -> scipy.sparse.csr_matrix:
        """A copy as a SciPy matrix. The mesh must be on a single rank."""
        if self._A.comm.size > 1:
            raise ValueError("SciPy's matrices are serial; use fem.petsc.assemble_matrix.")
        indptr, indices, values = self._A.getValuesCSR()
        return scipy.sparse.csr_matrix((values, indices, indptr), self._A.size)

    def to_dense(self) -> Array:
        """A copy as a dense array. The mesh must be on a single rank."""
        return self.to_scipy().toarray()


def create_vector(V: FunctionSpace, dtype: npt.DTypeLike = np.float64) -> Vector:
    """Create an `la.Vector` of zeros for a space. The only `dtype` is float64."""
    check_ignorable("dtype", dtype)
    return Vector(V.layout, V.block_index_map)


@overload
def assemble_vector(L: FormLike, *, constants: None = None, coeffs: None = None) -> Vector: ...


@overload
def assemble_vector(
    b: Array, L: FormLike, /, *, constants: None = None, coeffs: None = None
) -> Array: ...


def assemble_vector(
    L: FormLike | Array,
    *arguments: FormLike | None,
    constants: object = None,
    coeffs: object = None,
) -> Vector | Array:
    """Assemble a linear form into a vector, and return the vector.

    `assemble_vector(L)` creates an `la.Vector`, and `assemble_vector(b.array, L)` adds to an array.
    Afterwards, `b.scatter_reverse(la.InsertMode.add)` sends the ghosts' shares to their owners.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    rest = list(arguments)
    form = of_rank(rest.pop(0) if isinstance(L, np.ndarray) else L, 1)
    check_unpacked(rest)

    if isinstance(L, np.ndarray):
        add_load(form, checked_vector(L, form))
        return L
    b = create_vector(form.function_spaces[0])
    add_load(form, checked_vector(b.array, form))
    return b


def assemble_matrix(
    a: FormLike,
    bcs: Iterable[DirichletBC] | None = None,
    diag: float = 1.0,
    *,
    constants: object = None,
    coeffs: object = None,
) -> MatrixCSR:
    """Assemble a bilinear form into a matrix that has `to_scipy()` and `to_dense()`.

    The rows and columns that `bcs` fix are zero, except for `diag` on the diagonal.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    return MatrixCSR(petsc.assemble_matrix(of_rank(a, 2), bcs=bcs, diag=diag))


def discrete_gradient(space0: FunctionSpace, space1: FunctionSpace) -> MatrixCSR:
    """`fem.petsc.discrete_gradient`, as a matrix with `to_scipy()` and `to_dense()`."""
    return MatrixCSR(interpolation_matrices.discrete_gradient(space0, space1))


def interpolation_matrix(space0: FunctionSpace, space1: FunctionSpace) -> MatrixCSR:
    """`fem.petsc.interpolation_matrix`, as a matrix with `to_scipy()` and `to_dense()`."""
    return MatrixCSR(interpolation_matrices.interpolation_matrix(space0, space1))


def apply_lifting(
    b: Array,
    a: Sequence[FormLike | None],
    bcs: Sequence[Iterable[DirichletBC]],
    x0: Sequence[Array] | None = None,
    alpha: float = 1.0,
    *,
    constants: object = None,
    coeffs: object = None,
) -> None:
    """Move Dirichlet values to the right-hand side: subtract alpha Aⱼ (gⱼ - x0ⱼ) from b, for all j.

    The matrix Aⱼ is that of the form `a[j]`, and the conditions `bcs[j]` give the values gⱼ. The
    arrays include the ghosts, and x0 is zero by default.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    for j, (form, conditions) in enumerate(zip(a, bcs, strict=True)):
        if form is not None:
            petsc.lift_block(b, of_rank(form, 2), list(conditions), x0[j] if x0 else None, alpha)


def set_bc(
    b: Array, bcs: Iterable[DirichletBC], x0: Array | None = None, alpha: float = 1.0
) -> None:
    """Set the entries of an array that Dirichlet conditions fix to alpha (g - x0)."""
    for bc in bcs:
        bc.set(b, x0, alpha)
