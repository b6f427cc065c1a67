"""Assembly into an `la.Vector` or a SciPy matrix. `fem.petsc` assembles into PETSc's types."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from vem_petsc.fem.assembly import interpolation_matrices, petsc
from vem_petsc.fem.assembly.functionals import of_rank
from vem_petsc.fem.assembly.loads import add_load
from vem_petsc.fem.assembly.operators import checked_vector
from vem_petsc.fem.assembly.petsc import check_unpacked, lift_block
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
        return scipy.sparse.csr_matrix(self._A.getValuesCSR()[::-1], self._A.size)

    def to_dense(self) -> Array:
        """A copy as a dense array. The mesh must be on a single rank."""
        return self.to_scipy().toarray()


def create_vector(V: FunctionSpace, dtype: Any = np.float64) -> Vector:
    """A vector of zeros for a space."""
    check_ignorable("dtype", dtype)
    return Vector(V.layout, V.block_index_map)


def assemble_vector(
    L: Any, *arguments: Any, constants: object = None, coeffs: object = None
) -> Any:
    """`assemble_vector(L)` makes an `la.Vector`; `assemble_vector(b.array, L)` adds to an array.

    The ghosts' shares reach their owners through `b.scatter_reverse(la.InsertMode.add)`.
    """
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    rest = list(arguments)
    form = of_rank(rest.pop(0) if isinstance(L, np.ndarray) else L, 1)
    check_unpacked(rest)
    b = L if isinstance(L, np.ndarray) else create_vector(form.function_spaces[0])
    add_load(form, checked_vector(b if isinstance(b, np.ndarray) else b.array, form))
    return b


def assemble_matrix(
    a: Any,
    bcs: Iterable[DirichletBC] | None = None,
    diag: float = 1.0,
    *,
    constants: object = None,
    coeffs: object = None,
) -> MatrixCSR:
    """A matrix with `to_scipy()` and `to_dense()`, as `fem.petsc.assemble_matrix` fills it."""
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
    a: Sequence[Any],
    bcs: Sequence[Iterable[DirichletBC]],
    x0: Sequence[Array] | None = None,
    alpha: float = 1.0,
    *,
    constants: object = None,
    coeffs: object = None,
) -> None:
    """Subtract alpha A (g - x0) from an array, for each form in `a` and its list in `bcs`."""
    check_ignorable("constants", constants)
    check_ignorable("coeffs", coeffs)
    for i, (given, own) in enumerate(zip(a, bcs, strict=True)):
        if given is not None:
            lift_block(b, of_rank(given, 2), list(own), x0[i] if x0 else None, alpha)


def set_bc(
    b: Array, bcs: Iterable[DirichletBC], x0: Array | None = None, alpha: float = 1.0
) -> None:
    """Set the entries of an array that the conditions fix to alpha (g - x0)."""
    for bc in bcs:
        bc.set(b, x0, alpha)
