"""The preconditioner of a system whose moments were eliminated in the element matrices."""

from vem_petsc.fem.petsc.callbacks import has_failed
from vem_petsc.fem.petsc.preconditioners.base import Context, nested
from vem_petsc.fem.petsc.system import System
from vem_petsc.parallel.runtime import PETSc


class Condensed(Context):
    """Block elimination, with the inner preconditioner in place of the inverse of S."""

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this for x ≈ A⁻ᵀ b."""
        if self._has_failed:
            self.apply(pc, b, x)
        else:
            self._apply(b, x, transposed=not self._system.is_symmetric)

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        describe = self._describe  # The inner PC must not keep this context alive.

        def reduced() -> System:
            whole = describe and describe()
            assert whole is not None and whole.reduced is not None
            return whole.reduced.system

        S = reduced().matrix
        if self._cycle is None:
            assert self._inner is not None
            self._cycle = nested(pc, S)
            self._vectors = S.createVecs()
            self._owned = [self._cycle, *self._vectors]
            self._inner.install(self._cycle, self._settings, reduced)
        self._cycle.setOperators(S)
        self._cycle.setUp()
        self._has_failed = has_failed(self._cycle)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        reduced = self._system.reduced
        assert reduced is not None
        nodal, load = self._vectors
        load.array[:] = reduced.reduction.load(b.array_r, transposed)
        (self._cycle.applyTranspose if transposed else self._cycle.apply)(load, nodal)
        x.array[:] = reduced.reduction.solution(nodal.array_r, b.array_r, transposed)
