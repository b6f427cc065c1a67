"""The default preconditioner for Stokes flow, and for whatever else has this structure.

The velocities u are continuous and diffuse, and the pressures p are discontinuous. Of the
factors of [A Bᵀ; B C] we take the upper one, [A Bᵀ; 0 S], with one multigrid cycle for A. The
Schur complement S = C - B A⁻¹ Bᵀ is like the pressure's mass matrix over the viscosity. So are
its blocks within each cell, if A⁻¹ is exact for the moments and diagonal for the nodes. Those take
its place, and need no form.
"""

import numpy as np

from vem_petsc.fem.petsc.assembly.row_layout import RowLayout, hierarchy_of
from vem_petsc.fem.petsc.options import REORTHOGONALIZATION
from vem_petsc.fem.petsc.preconditioners.blocks import (
    BlockPreconditioner,
    index_set,
    inverse_in_cells,
)
from vem_petsc.fem.petsc.preconditioners.multigrid import Multigrid
from vem_petsc.parallel.runtime import PETSc

SADDLE_POINT = {
    "pc_python_type": f"{__name__}.SaddlePoint",
    "ksp_gmres_restart": 100,
    REORTHOGONALIZATION: "refine_ifneeded",  # Or GMRES stalls short of 1e-12.
}
"""The options that choose this preconditioner, on top of those of the multigrid."""


class SaddlePoint(BlockPreconditioner):
    """The context of a Python PC. Its multigrid takes the options of `Multigrid`."""

    _hierarchies: tuple[RowLayout, RowLayout] | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this whenever the matrix has changed."""
        self.reset(pc)
        A = pc.getOperators()[1]
        hierarchy = hierarchy_of(A)
        assert hierarchy is not None
        is_nodal = np.isin(hierarchy.components, hierarchy.nodal)
        self._u, self._p = np.flatnonzero(is_nodal), np.flatnonzero(~is_nodal)
        if self._hierarchies is None or self._hierarchies[0] is not hierarchy:
            self._hierarchies = hierarchy, hierarchy.restricted(self._u, A.comm.tompi4py())
        u, p = index_set(A, self._u), index_set(A, self._p)

        viscous, self._gradient = A.createSubMatrix(u, u), A.createSubMatrix(u, p)
        viscous.setAttr("hierarchy", self._hierarchies[1])
        self._cycle = PETSc.PC().createPython(multigrid := Multigrid(), A.comm)
        self._owned = [viscous, self._cycle, self._gradient]
        self._cycle.setOptionsPrefix(pc.getOptionsPrefix())
        self._cycle.incrementTabLevel(1, pc)
        self._cycle.setOperators(viscous)
        self._cycle.setUp()

        divergence, own = A.createSubMatrix(p, u), A.createSubMatrix(p, p)
        divergence.scale(-1)
        terms = [own, *multigrid.estimate(divergence, self._gradient)]
        self._schur = inverse_in_cells(terms, hierarchy.rows.parents[self._p, 0])
        self._work = *viscous.createVecs(), *self._schur.createVecs()
        self._owned += [self._schur, *self._work]
        for each in (divergence, *terms):
            each.destroy()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this for x ≈ A⁻¹ b: first the pressure, and then the velocity."""
        x_u, b_u, x_p, b_p = self._work
        b_p.array[:] = b.array_r[self._p]
        self._schur.mult(b_p, x_p)
        self._gradient.mult(x_p, x_u)
        b_u.array[:] = b.array_r[self._u] - x_u.array_r
        self._cycle.apply(b_u, x_u)
        x.array[self._u], x.array[self._p] = x_u.array_r, x_p.array_r
