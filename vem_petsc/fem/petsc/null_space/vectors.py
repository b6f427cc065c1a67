"""Null vectors, which each connected piece of a mesh has for itself."""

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

_INDEPENDENT = 1e-12  # The least eigenvalue of the Gram matrix of functions of unit length.
_VANISHING = 1e-8  # A stated function's value on a Dirichlet condition, beside its largest.


@dataclass(frozen=True)
class Pieces:
    """Which of `count` pieces each owned dof belongs to. All methods are collective."""

    comm: MPI.Comm
    count: int
    labels: Array

    def products(self, left: Array, right: Array) -> Array:
        """(pieces, m, n): the products of m and of n vectors over each piece."""
        if self.count == 1:
            return reduce(self.comm, left @ right.T)[None]
        rows = [[np.bincount(self.labels, a * b, self.count) + 0.0 for b in right] for a in left]
        return reduce(self.comm, rows).transpose(2, 0, 1)

    def combine(self, weights: Array, vectors: Array) -> Array:
        """The sum of m vectors, with weights (pieces, m) of each piece's own."""
        if self.count == 1:
            return weights[0] @ vectors
        return (weights[self.labels].T * vectors).sum(axis=0)

    def anywhere(self, flags: Array) -> Array:
        """Whether each piece has a dof with a flag."""
        return reduce(self.comm, np.bincount(self.labels[flags], minlength=self.count)) > 0

    def largest(self, values: Array) -> Array:
        """For each dof, the largest of some values in its piece."""
        largest = np.full(self.count, -np.inf)
        np.maximum.at(largest, self.labels, values)
        return reduce(self.comm, largest, MPI.MAX)[self.labels]

    def repeated(self, count: int) -> "Pieces":
        """The pieces of so many vectors that are laid end to end."""
        return dataclasses.replace(self, labels=np.tile(self.labels, count))


@dataclass(frozen=True, eq=False)
class NullVectors:
    """The functions that an operator, or its transpose, leaves free.

    Attributes:
        pieces: The pieces.
        is_used: (pieces, m), whether a piece has each of the m vectors; some have fewer.
        vectors: (m, owned dofs), those of all pieces together.
        integrals: The same, times the mass matrix.
        is_left: Whether they are proved to be those of the transposed operator, too or only.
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
        """The null space that the user has given by functions or expressions."""
        if not spanning:
            return None
        comm = V.mesh.comm
        pieces = Pieces(comm, 1, np.zeros(len(is_free), np.int64))
        vectors, loads = np.zeros((2, len(spanning), len(is_free)))
        function = Function(V)
        for i, given in enumerate(spanning):
            vectors[i] = given if isinstance(given, np.ndarray) else interpolant(V, given)
            sizes = [np.abs(each).max(initial=0) for each in (vectors[i], vectors[i, ~is_free])]
            size, on_conditions = reduce(comm, np.nan_to_num(sizes, nan=np.inf), MPI.MAX)
            if not (0 < size < np.inf and on_conditions <= _VANISHING * size):
                raise FormError(
                    f"function {i} of null_space must be finite, not zero everywhere, and zero "
                    "where there is a Dirichlet condition."
                )
            vectors[i] *= is_free / size
            function.x.array[: len(is_free)] = vectors[i]
            function.x.scatter_forward()
            loads[i] = integrals(V, function) * is_free
        (gram,) = pieces.products(vectors, vectors)
        lengths = np.sqrt(gram.diagonal())
        if np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] < _INDEPENDENT:
            raise FormError("the functions of null_space must be linearly independent.")
        return NullVectors(pieces, np.ones((1, len(spanning)), bool), vectors, loads, False)
