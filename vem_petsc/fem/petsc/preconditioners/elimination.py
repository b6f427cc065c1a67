"""Eliminate the moments from an assembled matrix.

With the moments I and the nodes B, the moments of different cells do not couple, so the Schur
complement S = A_BB - A_BI A_II⁻¹ A_IB is as sparse as A_BB.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.preconditioners.blocks import index_set, inverse_in_cells, replace_values
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_Pattern = PETSc.Mat.Structure


class Elimination:
    """Keeps A_II⁻¹, the coupling A_BI and the extension A_II⁻¹ A_IB.

    Args:
        layout: The layout of the matrix A.
        scale: Factors for the rows and the columns of S, if any.

    Attributes:
        may_repeat: Whether it can take another matrix of the same sparsity.
    """

    def __init__(self, layout: RowLayout, scale: Array | None) -> None:
        self._hierarchy = layout
        self._scale = 1.0 if scale is None else scale
        places = layout.rows.places
        self._B = np.flatnonzero(places >= 0)
        self._I = np.flatnonzero(places < 0)
        self.may_repeat = True
        self._kept = dict[str, PETSc.Mat]()
        self._work = list[PETSc.Vec]()

    def __call__(self, A: PETSc.Mat) -> PETSc.Mat:
        """S, scaled. From the second call on, the intermediate matrices are kept for reuse."""
        nodes = index_set(A, self._B)
        moments = index_set(A, self._I)
        kept = self._kept

        def step(name: str, compute: Callable[..., PETSc.Mat], *arguments: Any) -> PETSc.Mat:
            kept[name] = compute(*arguments, kept.get(name))
            return kept[name]

        self._forget("first extension")
        S = step("S", A.createSubMatrix, nodes, nodes)
        self._coupling = step("coupling", A.createSubMatrix, nodes, moments)
        outer = step("outer", A.createSubMatrix, moments, nodes)
        inner = step("inner", A.createSubMatrix, moments, moments)
        inverse = inverse_in_cells([inner], self._hierarchy.rows.parents[self._I, 0])
        if "inverse" in kept and not replace_values(kept["inverse"], inverse):
            self._forget("extension", "product")
        self._inverse = kept.setdefault("inverse", inverse)
        self._extension = outer
        if moments.size:
            self._extension = step("extension", self._inverse.matMult, outer)
            self._subtract(S, step("product", self._coupling.matMult, self._extension))
        if not self._work:
            self._work = [*S.createVecs(), *self._inverse.createVecs()]
            if moments.size:
                kept["first extension"] = kept.pop("extension")
                self._forget("product", "outer", "inner")
        self._work[0].array[:] = self._scale
        S.diagonalScale(self._work[0], self._work[0])
        return S

    def solve(self, cycle: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Block elimination, with one cycle in place of S⁻¹."""
        x_B, b_B, x_I, b_I = self._work
        b_I.array[:] = b.array_r[self._I]
        self._inverse.mult(b_I, x_I)
        self._coupling.mult(x_I, x_B)
        b_B.array[:] = self._scale * (b.array_r[self._B] - x_B.array_r)
        cycle.apply(b_B, x_B)
        x_B.array[:] *= self._scale
        self._extension.mult(x_B, b_I)
        x.array[self._B] = x_B.array_r
        x.array[self._I] = x_I.array_r - b_I.array_r

    def estimate(self, left: PETSc.Mat, right: PETSc.Mat) -> list[PETSc.Mat]:
        """Two terms whose sum is like `left` A⁻¹ `right`; the diagonal of S stands for S."""
        inner = [index_set(right, rows) for rows in (self._B, self._I)]
        every = index_set(left, np.arange(left.local_size[0]))
        left_B, left_I = (left.createSubMatrix(every, rows) for rows in inner)
        right_B, right_I = (right.createSubMatrix(rows, every) for rows in inner)
        response = self._inverse.matMult(right_I)
        changes = left_I.matMult(self._extension), self._coupling.matMult(response)
        left_B.axpy(-1, changes[0])
        right_B.axpy(-1, changes[1])
        diagonal = self._kept["S"].getDiagonal()
        diagonal.array[:] = self._scale**2 / diagonal.array_r
        right_B.diagonalScale(diagonal)
        terms = [left_I.matMult(response), left_B.matMult(right_B)]
        for each in (left_B, left_I, right_B, right_I, response, *changes):
            each.destroy()
        return terms

    def destroy(self) -> None:
        """Free the matrices and the vectors."""
        self._forget(*self._kept)
        while self._work:
            self._work.pop().destroy()

    def _subtract(self, S: PETSc.Mat, product: PETSc.Mat) -> None:
        """Within one field the product has entries wherever S has, unless a user has changed A.

        Left to find that out in parallel, PETSc would make a third matrix.
        """
        layout = self._hierarchy
        self.may_repeat = S.getInfo()["nz_used"] == product.getInfo()["nz_used"]
        self.may_repeat &= len({layout.space.families[c] for c in layout.nodal}) == 1
        # A submatrix keeps the ghost columns of the rows that it drops, so in parallel the two
        # may be stored differently although their patterns are the same.
        same = _Pattern.SAME if S.comm.size == 1 else _Pattern.SUBSET
        S.axpy(-1, product, same if self.may_repeat else _Pattern.DIFFERENT)

    def _forget(self, *names: str) -> None:
        for name in filter(self._kept.__contains__, names):
            self._kept.pop(name).destroy()
