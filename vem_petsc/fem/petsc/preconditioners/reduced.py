"""The preconditioner of a system whose moments were eliminated in the element matrices."""

from vem_petsc.fem.petsc.callbacks import has_failed
from vem_petsc.fem.petsc.preconditioners.base import Context, nested_pc
from vem_petsc.fem.petsc.system import System
from vem_petsc.parallel.runtime import PETSc


class Condensed(Context):
    """Block elimination, with an inner preconditioner for the Schur complement S on the nodes."""

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """PETSc calls this method for x ≈ A⁻ᵀ b."""
        if self.has_failed:
            self.apply(pc, b, x)
        else:
            self._apply(b, x, transposed=not self._system.is_symmetric)

    def _build(self, pc: PETSc.PC, A: PETSc.Mat) -> None:
        # The closure must not refer to `self`, or the inner PC would keep this context alive.
        get_whole_system = self._get_system
        assert get_whole_system is not None

        def get_reduced_system() -> System:
            reduced = get_whole_system().reduced
            assert reduced is not None
            return reduced.system

        S = get_reduced_system().matrix
        if self._inner_pc is None:
            assert self._inner_preconditioner is not None
            self._inner_pc = nested_pc(pc, S)
            self._work_vectors = S.createVecs()
            self._owned = [self._inner_pc, *self._work_vectors]
            self._inner_preconditioner.install(self._inner_pc, self._options, get_reduced_system)

        self._inner_pc.setOperators(S)
        self._inner_pc.setUp()
        self.has_failed = has_failed(self._inner_pc)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        reduced = self._system.reduced
        assert reduced is not None
        nodal_values, nodal_load = self._work_vectors

        nodal_load.array[:] = reduced.reduction.load(b.array_r, transposed)
        if transposed:
            self._inner_pc.applyTranspose(nodal_load, nodal_values)
        else:
            self._inner_pc.apply(nodal_load, nodal_values)
        x.array[:] = reduced.reduction.solution(nodal_values.array_r, b.array_r, transposed)
