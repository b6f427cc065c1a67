"""The default preconditioner for Stokes flow, and for whatever else has this structure.

The velocities u are continuous and diffuse, and the pressures p are discontinuous. Of the
factors of [A Bᵀ; B C] we take the upper one, [A Bᵀ; 0 S], with one multigrid cycle for A. The
Schur complement S = C - B A⁻¹ Bᵀ is like the pressure's mass matrix over the viscosity. So are
its blocks within each cell, if A⁻¹ is exact for the moments and diagonal for the nodes. Those take
its place, and need no form.
"""

import numpy as np

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.preconditioners.base import Context, nested
from vem_petsc.fem.petsc.preconditioners.blocks import index_set, inverse_in_cells
from vem_petsc.fem.petsc.preconditioners.multigrid import Multigrid
from vem_petsc.fem.petsc.system import System
from vem_petsc.parallel.runtime import PETSc


class SaddlePoint(Context):
    """Its multigrid takes the options of `Multigrid`."""

    _layouts: tuple[RowLayout, RowLayout] | None = None

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        self.reset(pc)
        layout = self._system.layout
        is_free = self._system.is_free
        is_nodal = np.isin(layout.components, layout.nodal)
        self._u = np.flatnonzero(is_nodal)
        self._p = np.flatnonzero(~is_nodal)
        if self._layouts is None or self._layouts[0] is not layout:
            self._layouts = layout, layout.restricted(self._u, A.comm.tompi4py())
        u = index_set(A, self._u)
        p = index_set(A, self._p)

        viscous = System(A.createSubMatrix(u, u), self._layouts[1], is_free[self._u])
        self._gradient = A.createSubMatrix(u, p)
        multigrid = Multigrid(self._settings, lambda: viscous)
        self._cycle = nested(pc, viscous.matrix, multigrid)
        self._owned = [viscous.matrix, self._cycle, self._gradient]
        self._cycle.setUp()
        self._has_failed = multigrid._has_failed
        if self._has_failed:
            return

        divergence = A.createSubMatrix(p, u)
        own = A.createSubMatrix(p, p)
        divergence.scale(-1)
        terms = [own, *multigrid.estimate(divergence, self._gradient)]
        self._schur = inverse_in_cells(terms, layout.rows.parents[self._p, 0])
        self._work = *viscous.matrix.createVecs(), *self._schur.createVecs()
        self._owned += [self._schur, *self._work]
        for each in (divergence, *terms):
            each.destroy()

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """First the pressure, and then the velocity."""
        x_u, b_u, x_p, b_p = self._work
        b_p.array[:] = b.array_r[self._p]
        self._schur.mult(b_p, x_p)
        self._gradient.mult(x_p, x_u)
        b_u.array[:] = b.array_r[self._u] - x_u.array_r
        self._cycle.apply(b_u, x_u)
        x.array[self._u] = x_u.array_r
        x.array[self._p] = x_p.array_r
