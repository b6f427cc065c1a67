"""A block triangular preconditioner for Stokes flow, and for other problems of that structure.

The velocity u is continuous and diffuses, and the pressure p is discontinuous. The matrix
[A Bᵀ; B C] is preconditioned by its upper block factor [A Bᵀ; 0 S], with one multigrid cycle for A.

The Schur complement S = C - B A⁻¹ Bᵀ behaves like the pressure's mass matrix divided by the
viscosity. A cheap approximation of S behaves in the same way, and is used in its place. It takes
A⁻¹ to be exact for the moments and diagonal for the nodes, and keeps only the block of each cell.
The user need not supply a form for it.
"""

import numpy as np

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.preconditioners.base import Context, nested_pc
from vem_petsc.fem.petsc.preconditioners.blocks import index_set, inverse_in_cells
from vem_petsc.fem.petsc.preconditioners.multigrid import Multigrid
from vem_petsc.fem.petsc.system import System
from vem_petsc.parallel.runtime import PETSc


class SaddlePoint(Context):
    """The block triangular preconditioner. Its multigrid cycle reads the options of `Multigrid`."""

    _layout: RowLayout | None = None  # The layout from which `_velocity_layout` was taken.

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        self.reset(pc)
        layout = self._system.layout
        is_free = self._system.is_free
        is_velocity = np.isin(layout.components, layout.nodal)
        self._u_rows = np.flatnonzero(is_velocity)
        self._p_rows = np.flatnonzero(~is_velocity)
        if layout is not self._layout:
            self._velocity_layout = layout.restricted(self._u_rows, A.comm.tompi4py())
            self._layout = layout
        u = index_set(A, self._u_rows)
        p = index_set(A, self._p_rows)

        viscous = System(A.createSubMatrix(u, u), self._velocity_layout, is_free[self._u_rows])
        self._gradient = A.createSubMatrix(u, p)
        multigrid = Multigrid(self._options, lambda: viscous)
        self._inner_pc = nested_pc(pc, viscous.matrix, multigrid)
        self._owned = [viscous.matrix, self._inner_pc, self._gradient]
        self._inner_pc.setUp()
        self.has_failed = multigrid.has_failed
        if self.has_failed:
            return

        minus_B = A.createSubMatrix(p, u)
        C = A.createSubMatrix(p, p)
        minus_B.scale(-1)
        schur_terms = [C, *multigrid.approximate_product(minus_B, self._gradient)]
        cells = layout.rows.parents[self._p_rows, 0]
        self._schur_inverse = inverse_in_cells(schur_terms, cells)

        self._work_vectors = *viscous.matrix.createVecs(), *self._schur_inverse.createVecs()
        self._owned += [self._schur_inverse, *self._work_vectors]
        for matrix in (minus_B, *schur_terms):
            matrix.destroy()

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Back substitution: solve for the pressure, and then for the velocity."""
        x_u, b_u, x_p, b_p = self._work_vectors
        b_p.array[:] = b.array_r[self._p_rows]
        self._schur_inverse.mult(b_p, x_p)

        self._gradient.mult(x_p, x_u)
        b_u.array[:] = b.array_r[self._u_rows] - x_u.array_r
        self._inner_pc.apply(b_u, x_u)

        x.array[self._u_rows] = x_u.array_r
        x.array[self._p_rows] = x_p.array_r
