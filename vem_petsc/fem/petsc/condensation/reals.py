"""The part of static condensation that concerns real unknowns.

A real unknown is coupled to the moments of all cells, by its column C and its row R. So it acts as
one more node of every cell, with the extension A_II⁻¹ C; see `moments`.
"""

import numpy as np

from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels import linalg
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array


class RealCouplings:
    """The entries between the moments and each real unknown.

    Attributes:
        components: The components that are real unknowns.
        columns: (reals, cells, moments), C.
        rows: (reals, cells, moments), R.
    """

    def __init__(self, components: list[int], num_cells: int, num_moments: int) -> None:
        self.components = components
        self.columns, self.rows = np.zeros((2, len(components), num_cells, num_moments))
        self._extensions = self.columns, self.rows

    def clear(self) -> None:
        """Start an assembly."""
        self.columns[:] = 0
        self.rows[:] = 0

    def add(self, tensors: Tensors) -> None:
        """Add the moments' entries of a block between a real unknown and the condensed field."""
        test, trial = tensors.components
        is_row = test in self.components
        values = tensors.values[:, 0] if is_row else tensors.values[:, :, 0]
        target = self.rows if is_row else self.columns
        count = tensors.batch.count
        of_moments = linalg.from_lanes(values)[:count, -target.shape[2] :]
        real = self.components.index(test if is_row else trial)
        target[real, tensors.batch.cells[:count]] += of_moments

    def complete(self, A_II_inverse: Array, is_fixed: Array) -> None:
        """End an assembly. `is_fixed` says whether each real unknown has a Dirichlet condition."""
        self.columns[is_fixed] = 0
        self.rows[is_fixed] = 0
        self._extensions = (
            np.einsum("cij,rcj->rci", A_II_inverse, self.columns),
            np.einsum("cji,rcj->rci", A_II_inverse, self.rows),
        )

    def extension(self, transposed: bool) -> Array:
        """A_II⁻¹ C; or for the transposed matrix, A_II⁻ᵀ R."""
        return self._extensions[transposed]

    def corner(self) -> Array:
        """This rank's part (reals, reals) of R A_II⁻¹ C."""
        return np.einsum("rci,sci->rs", self.rows, self.extension(transposed=False))


def add_cross(matrix: MatrixSink, dof: int, row: Array, column: Array) -> None:
    """Add local vectors to the row and the column of one local dof."""
    matrix.add_to_dense_row(dof, np.arange(len(row)), row)
    rows = np.flatnonzero(column)[:, None].astype(np.int32)
    if len(rows):
        entries = np.pad(column[rows[:, 0]], (0, -len(rows) % WIDTH))
        matrix.add(linalg.to_lanes(entries[:, None, None]), rows, np.full_like(rows, dof))
