"""The null vectors of an operator, piece by piece.

A *piece* is a part of the mesh that the operator does not couple to the rest, such as a connected
component. Each piece has null vectors of its own. Since pieces share no dofs, one array holds the
k-th null vector of all the pieces together.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.null_space.candidates import integrals, interpolant
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# Stated functions are independent if their normalised Gram matrix has no eigenvalue below this.
_INDEPENDENT = 1e-12
# At the Dirichlet dofs, a stated function may be at most this fraction of its largest value.
_VANISHING = 1e-8


@dataclass(frozen=True)
class Pieces:
    """A partition of the dofs into pieces. The methods that reduce over dofs are collective.

    Attributes:
        comm: The communicator.
        count: The number of pieces on all ranks.
        labels: The piece of each owned dof.
    """

    comm: MPI.Comm
    count: int
    labels: Array

    def products(self, left: Array, right: Array) -> Array:
        """The inner products (pieces, m, n) of vectors (m, dofs) and (n, dofs) over each piece."""
        if self.count == 1:
            return reduce(self.comm, left @ right.T)[None]
        local = np.empty((len(left), len(right), self.count))
        for i, j in np.ndindex(len(left), len(right)):
            local[i, j] = np.bincount(self.labels, left[i] * right[j], self.count)
        return reduce(self.comm, local).transpose(2, 0, 1)

    def combine(self, weights: Array, vectors: Array) -> Array:
        """The linear combination of vectors (m, dofs), with weights (pieces, m) for each piece."""
        if self.count == 1:
            return weights[0] @ vectors
        return (weights[self.labels].T * vectors).sum(axis=0)

    def anywhere(self, flags: Array) -> Array:
        """Whether each piece has a dof whose flag is set."""
        return reduce(self.comm, np.bincount(self.labels[flags], minlength=self.count)) > 0

    def largest(self, values: Array) -> Array:
        """For each dof, the largest value in the dof's piece."""
        largest = np.full(self.count, -np.inf)
        np.maximum.at(largest, self.labels, values)
        return reduce(self.comm, largest, MPI.MAX)[self.labels]

    def repeated(self, count: int) -> "Pieces":
        """The pieces for an array that holds `count` vectors end to end."""
        return dataclasses.replace(self, labels=np.tile(self.labels, count))


@dataclass(frozen=True, eq=False)
class NullVectors:
    """The null vectors of an operator, or of its transpose. A piece has at most m of them.

    Attributes:
        pieces: The pieces.
        is_used: (pieces, m), whether each piece has each of the vectors.
        vectors: (m, owned dofs), the vectors of all the pieces together.
        integrals: (m, owned dofs), the integrals of the vectors against the basis functions.
        is_left: Whether the vectors are proved to be null vectors of the transposed operator.
    """

    pieces: Pieces
    is_used: Array
    vectors: Array
    integrals: Array
    is_left: bool

    @staticmethod
    def stated(
        V: FunctionSpace, spanning: Sequence[object], is_free: Array
    ) -> "NullVectors | None":
        """The null vectors that the user gives, for which the whole mesh is one piece.

        Args:
            V: The space.
            spanning: Functions, expressions or arrays of owned dofs that span the null space.
            is_free: Whether each owned dof is free of Dirichlet conditions.
        """
        if not spanning:
            return None
        comm = V.mesh.comm
        num_dofs = len(is_free)
        vectors, loads = np.zeros((2, len(spanning), num_dofs))
        function = Function(V)
        for i, source in enumerate(spanning):
            vectors[i] = source if isinstance(source, np.ndarray) else interpolant(V, source)
            vectors[i] *= is_free / _checked_size(comm, vectors[i], is_free, i)
            function.x.array[:num_dofs] = vectors[i]
            function.x.scatter_forward()
            loads[i] = integrals(V, function) * is_free

        pieces = Pieces(comm, 1, np.zeros(num_dofs, np.int64))
        (gram,) = pieces.products(vectors, vectors)
        lengths = np.sqrt(gram.diagonal())
        if np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] < _INDEPENDENT:
            raise FormError("the functions of null_space must be linearly independent.")

        is_used = np.ones((1, len(spanning)), bool)
        return NullVectors(pieces, is_used, vectors, loads, is_left=False)


def _checked_size(comm: MPI.Comm, vector: Array, is_free: Array, number: int) -> float:
    """The maximum norm of a stated vector. Raise `FormError` if it cannot be a null vector."""
    local_sizes = [np.abs(vector).max(initial=0), np.abs(vector[~is_free]).max(initial=0)]
    size, on_conditions = reduce(comm, np.nan_to_num(local_sizes, nan=np.inf), MPI.MAX)
    if not (0 < size < np.inf and on_conditions <= _VANISHING * size):
        raise FormError(
            f"function {number} of null_space must be finite, not zero everywhere, and zero "
            "where there is a Dirichlet condition."
        )
    return size
