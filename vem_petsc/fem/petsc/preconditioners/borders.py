"""Preconditioners for a matrix with a *border*: the few rows of real unknowns, or of curves.

The other rows are the *core* K, which gets the preconditioner that it would have by itself:

    A = [K B]
        [C D]

K or D may be singular although A is not, as when a real multiplier fixes a mean. So their diagonals
are raised a little. That changes only the preconditioner.
"""

import abc

import numpy as np

from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.petsc.callbacks import has_failed
from vem_petsc.fem.petsc.options import extra_defaults
from vem_petsc.fem.petsc.preconditioners import direct
from vem_petsc.fem.petsc.preconditioners.base import Context, nested_pc
from vem_petsc.fem.petsc.preconditioners.blocks import index_set
from vem_petsc.fem.petsc.system import System
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_SHIFT = 1e-11  # The relative change of the diagonal.


class _Bordered(Context):
    """The part that both kinds of border share, which is the preconditioner of the core."""

    _layout: RowLayout | None = None  # The layout from which the core's was taken.

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        system = self._system
        if system.layout is not self._layout or self._inner_pc is None:
            self.reset(pc)
            self._layout = system.layout
            self._core_layout = system.layout.core(A.comm.tompi4py())
            is_border = np.isin(system.layout.components, system.layout.border)
            self._core_rows = np.flatnonzero(~is_border)
            self._border_rows = np.flatnonzero(is_border)
            self._current: list[System] = []  # The inner PC reads this list, and not `self`.

        K = _shifted_block(A, self._core_rows)
        K.setOption(PETSc.Mat.Option.SYMMETRIC, system.is_symmetric)
        is_free = system.is_free[self._core_rows]
        self._current[:] = [System(K, self._core_layout, is_free, system.is_symmetric)]
        if self._inner_pc is None:
            assert self._inner_preconditioner is not None
            current = self._current
            self._inner_pc = nested_pc(pc, K)
            self._owned = [self._inner_pc]
            self._inner_preconditioner.install(self._inner_pc, self._options, lambda: current[0])
        self._inner_pc.setOperators(K)
        while len(self._owned) > 1:
            self._owned.pop().destroy()

        self._core_vectors = K.createVecs()
        self._owned += [K, *self._core_vectors]
        self._inner_pc.setUp()
        self.has_failed = has_failed(self._inner_pc)
        if not self.has_failed:
            self._build_border(pc, A)

    @abc.abstractmethod
    def _build_border(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        """Complete the set-up, once the core has its preconditioner."""

    def _solve_core(self, load: Array) -> PETSc.Vec:
        """Apply the core's preconditioner. The next call overwrites the result."""
        x, b = self._core_vectors
        b.array[:] = load
        self._inner_pc.apply(b, x)
        return x


class RealBorder(_Bordered):
    """Block elimination, with the dense Schur complement D - C K⁻¹ B on every rank."""

    def _build_border(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        self._comm = comm = A.comm.tompi4py()
        offsets = rank_offsets(comm, len(self._border_rows))
        self._own = slice(offsets[comm.rank], offsets[comm.rank + 1])

        # Products with unit vectors give the border's columns and rows, spread like any vector.
        unit, product = A.createVecs()
        columns, rows = np.empty((2, offsets[-1], unit.local_size))
        for i, direction in enumerate(np.eye(offsets[-1])):
            unit.array[self._border_rows] = direction[self._own]
            A.mult(unit, product)
            columns[i] = product.array_r
            A.multTranspose(unit, product)
            rows[i] = product.array_r
        self._owned += [unit, product]

        self._C = rows[:, self._core_rows]
        loads = columns[:, self._core_rows]
        self._extension = np.array([self._solve_core(load).array_r.copy() for load in loads]).T
        schur = -self._C @ self._extension
        schur[:, self._own] += rows[:, self._border_rows]
        try:
            self._schur_inverse = np.linalg.inv(reduce(comm, schur))
        except np.linalg.LinAlgError:
            self.has_failed = True

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        in_core = self._solve_core(b.array_r[self._core_rows]).array_r
        load = -self._C @ in_core
        load[self._own] += b.array_r[self._border_rows]
        reals = self._schur_inverse @ reduce(self._comm, load)
        x.array[self._core_rows] = in_core - self._extension @ reals
        x.array[self._border_rows] = reals[self._own]


class CurveBorder(_Bordered):
    """A symmetric sweep of the block Gauss-Seidel method, in which the curves are factorised."""

    def _build_border(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        core = index_set(A, self._core_rows)
        border = index_set(A, self._border_rows)
        self._B = A.createSubMatrix(core, border)
        self._C = A.createSubMatrix(border, core)
        D = _shifted_block(A, self._border_rows)
        self._border_vectors = D.createVecs()
        self._border_pc = nested_pc(pc, D, prefix="curves_")
        self._owned += [self._B, self._C, D, self._border_pc, *self._border_vectors]

        lu = direct.pivoting()
        with extra_defaults(lu.as_options(self._border_pc.getOptionsPrefix())):
            self._border_pc.setFromOptions()
            self._border_pc.setUp()
        self.has_failed = has_failed(self._border_pc)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        on_curves, curve_load = self._border_vectors
        curve_load.array[:] = b.array_r[self._border_rows]
        self._border_pc.apply(curve_load, on_curves)

        push, _ = self._core_vectors
        self._B.mult(on_curves, push)
        in_core = self._solve_core(b.array_r[self._core_rows] - push.array_r)

        self._C.mult(in_core, on_curves)
        curve_load.axpy(-1.0, on_curves)
        self._border_pc.apply(curve_load, on_curves)
        x.array[self._core_rows] = in_core.array_r
        x.array[self._border_rows] = on_curves.array_r


def border_context(layout: RowLayout) -> type[Context] | None:
    """The preconditioner for a layout's border, or None if it has no core or none suits it."""
    border = layout.border
    if not 0 < len(border) < len(layout.space.families):
        return None
    if layout.space.families[border[0]].is_global:
        return RealBorder
    has_multiplier = any((c, c) not in layout.couplings.inside for c in border)
    return None if has_multiplier else CurveBorder


def _shifted_block(A: PETSc.Mat, rows: Array) -> PETSc.Mat:
    """A copy of the diagonal block of some owned rows, with a slightly larger diagonal."""
    indices = index_set(A, rows)
    block = A.createSubMatrix(indices, indices)
    diagonal = block.getDiagonal()
    diagonal.scale(_SHIFT)
    block.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    diagonal.destroy()
    return block
