"""Static condensation of an assembled matrix: the moments are eliminated, and the nodes remain.

Let I be the moments, which are interior to the cells, and B the nodes on the cells' boundaries.
The moments of different cells are not coupled. So A_II is block diagonal, and the Schur complement
S = A_BB - A_BI A_II⁻¹ A_IB is as sparse as A_BB.

`condensation.moments` does the same in the element matrices, before assembly.
"""

from collections.abc import Callable

import numpy as np

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.preconditioners.blocks import index_set, inverse_in_cells, replace_values
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_Pattern = PETSc.Mat.Structure


class Elimination:
    """Computes S, and keeps A_II⁻¹, A_BI and the extension A_II⁻¹ A_IB for solves with A.

    Args:
        layout: The component and the node of each row of A.
        scale: A factor for each row and column of S, if S is to be scaled.

    Attributes:
        may_repeat: Whether `schur_complement` may be called again, for a matrix of the same
            sparsity.
    """

    def __init__(self, layout: RowLayout, scale: Array | None) -> None:
        self.may_repeat = True
        self._layout = layout
        self._scale = 1.0 if scale is None else scale
        self._B = np.flatnonzero(layout.rows.places >= 0)
        self._I = np.flatnonzero(layout.rows.places < 0)
        self._matrices: dict[str, PETSc.Mat] = {}
        self._work_vectors: list[PETSc.Vec] = []

    def schur_complement(self, A: PETSc.Mat) -> PETSc.Mat:
        """The scaled Schur complement S of a matrix.

        The first call frees its intermediate matrices, since most matrices never change. Later
        calls keep theirs, so that PETSc can reuse the symbolic products.
        """
        is_first_call = not self._work_vectors
        nodes = index_set(A, self._B)
        moments = index_set(A, self._I)

        self._free("first extension")
        S = self._compute("S", A.createSubMatrix, nodes, nodes)
        self._A_BI = self._compute("A_BI", A.createSubMatrix, nodes, moments)
        A_IB = self._compute("A_IB", A.createSubMatrix, moments, nodes)
        A_II = self._compute("A_II", A.createSubMatrix, moments, moments)
        self._inverse = self._invert(A_II)

        self._extension = A_IB
        if moments.size:
            self._extension = self._compute("extension", self._inverse.matMult, A_IB)
            self._subtract(S, self._compute("product", self._A_BI.matMult, self._extension))

        if is_first_call:
            self._work_vectors = [*S.createVecs(), *self._inverse.createVecs()]
            if moments.size:
                # Solves need this extension. The next call cannot reuse it, since A_IB is freed.
                self._matrices["first extension"] = self._matrices.pop("extension")
                self._free("product", "A_IB", "A_II")

        scale = self._work_vectors[0]
        scale.array[:] = self._scale
        S.diagonalScale(scale, scale)
        return S

    def solve(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A x = b by block elimination, with one application of a PC in place of S⁻¹."""
        x_B, b_B, x_I, b_I = self._work_vectors

        # Condense the load: b_B - A_BI A_II⁻¹ b_I.
        b_I.array[:] = b.array_r[self._I]
        self._inverse.mult(b_I, x_I)
        self._A_BI.mult(x_I, x_B)
        b_B.array[:] = self._scale * (b.array_r[self._B] - x_B.array_r)

        pc.apply(b_B, x_B)
        x_B.array[:] *= self._scale

        # Recover the moments: A_II⁻¹ b_I - A_II⁻¹ A_IB x_B.
        self._extension.mult(x_B, b_I)
        x.array[self._B] = x_B.array_r
        x.array[self._I] = x_I.array_r - b_I.array_r

    def approximate_product(self, left: PETSc.Mat, right: PETSc.Mat) -> list[PETSc.Mat]:
        """Two matrices whose sum is `left` A⁻¹ `right`, if S is replaced by its diagonal.

        The first is the moments' exact part, left_I A_II⁻¹ right_I. The second is the nodes' part.
        """
        nodes = index_set(right, self._B)
        moments = index_set(right, self._I)
        all_rows = index_set(left, np.arange(left.local_size[0]))
        left_B = left.createSubMatrix(all_rows, nodes)
        left_I = left.createSubMatrix(all_rows, moments)
        right_B = right.createSubMatrix(nodes, all_rows)
        right_I = right.createSubMatrix(moments, all_rows)

        # Condense both outer factors onto the nodes.
        response = self._inverse.matMult(right_I)
        left_change = left_I.matMult(self._extension)
        right_change = self._A_BI.matMult(response)
        left_B.axpy(-1, left_change)
        right_B.axpy(-1, right_change)

        inverse_diagonal = self._matrices["S"].getDiagonal()
        inverse_diagonal.array[:] = self._scale**2 / inverse_diagonal.array_r
        right_B.diagonalScale(inverse_diagonal)

        terms = [left_I.matMult(response), left_B.matMult(right_B)]
        for matrix in (left_B, left_I, right_B, right_I, response, left_change, right_change):
            matrix.destroy()
        return terms

    def destroy(self) -> None:
        """Free the matrices and the vectors."""
        self._free(*self._matrices)
        while self._work_vectors:
            self._work_vectors.pop().destroy()

    def _compute(
        self, name: str, operation: Callable[..., PETSc.Mat], *arguments: object
    ) -> PETSc.Mat:
        """Store the result of a matrix operation under a name, reusing that name's old matrix."""
        self._matrices[name] = operation(*arguments, self._matrices.get(name))
        return self._matrices[name]

    def _invert(self, A_II: PETSc.Mat) -> PETSc.Mat:
        """A_II⁻¹, in the same Mat at every call, so that products with it can be reused."""
        inverse = inverse_in_cells([A_II], cells=self._layout.rows.parents[self._I, 0])
        if "inverse" not in self._matrices:
            self._matrices["inverse"] = inverse
        else:
            has_same_sparsity = replace_values(self._matrices["inverse"], inverse)
            if not has_same_sparsity:
                self._free("extension", "product")
        return self._matrices["inverse"]

    def _subtract(self, S: PETSc.Mat, product: PETSc.Mat) -> None:
        """Subtract A_BI A_II⁻¹ A_IB from A_BB, which S holds.

        If all nodes are of one family, the two matrices have the same sparsity, unless a user has
        changed A. PETSc must be told so, or in parallel it would allocate a third matrix.
        """
        layout = self._layout
        has_as_many_entries = S.getInfo()["nz_used"] == product.getInfo()["nz_used"]
        nodal_families = {layout.space.families[component] for component in layout.nodal}
        self.may_repeat = has_as_many_entries and len(nodal_families) == 1

        if not self.may_repeat:
            pattern = _Pattern.DIFFERENT
        elif S.comm.size == 1:
            pattern = _Pattern.SAME
        else:
            # A submatrix keeps the ghost columns of the rows that it drops, so in parallel the two
            # matrices may be stored differently although their sparsity is the same.
            pattern = _Pattern.SUBSET
        S.axpy(-1, product, pattern)

    def _free(self, *names: str) -> None:
        for name in names:
            if name in self._matrices:
                self._matrices.pop(name).destroy()
