"""The absolute tolerance of adaptive steps in time."""

import contextlib
from collections.abc import Iterator

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_ATOL = 1e-4  # PETSc's default.
_FLOOR = 1e-6  # A vector's component counts as at least this share of its largest one.
_SHRUNK = 1e-4  # A step that is this share of its first try has gained nothing by shrinking.


class AbsoluteTolerance:
    """Keeps the tolerance relative to the size of each component of u, unless the user sets it.

    A solution that leaves rest has the same relative error in any step, however short. So once a
    step has shrunk very far, the size that counts is the one which its first try has reached.
    """

    def __init__(self, ts: PETSc.TS, u: Function, settings: ProblemOptions) -> None:
        self._ts = ts
        self._u = u
        self.is_adaptive = settings.value("ts_adapt_type", "none") != "none"
        self._given: float | None = None  # The user's number.
        self._is_chosen = settings.is_chosen("ts_atol")
        self._default = ts.getTolerances()[1]
        self._vector: PETSc.Vec | None = None
        self._dofs = [each.dofs for each in u.function_space.maps] if self.is_adaptive else []
        self.reset(np.zeros(0, bool))

    def reset(self, is_ignored: Array) -> None:
        """Forget the solution's sizes. Some owned dofs follow the others, and do not count."""
        self._is_ignored = is_ignored
        self._peaks = np.zeros(len(self._dofs))
        self._first_try: tuple[float, Array] | None = None

    @contextlib.contextmanager
    def waived(self) -> Iterator[None]:
        """Let any step pass for a block."""
        usual = self._is_ignored
        self._is_ignored = np.ones_like(self._is_ignored)
        try:
            yield
        finally:
            self._is_ignored = usual

    def follow(self, is_accepted: bool = False) -> None:
        """Set the tolerance from the size of u. Later steps remember that if it `is_accepted`."""
        if not self.is_adaptive:
            return
        given = self._ts.getTolerances()[1]
        if isinstance(given, PETSc.Vec):
            if self._vector is None or given != self._vector:
                return
        elif self._is_chosen or given != self._default or self._vector is not None:
            self._given = given
        sizes = self._sizes(is_accepted)
        if not np.isfinite(sizes).all():
            return

        V = self._u.function_space
        for span in V.vectors(V.mesh.geometry.dim):
            sizes[span] = np.maximum(sizes[span], _FLOOR * sizes[span].max())
        tolerances = np.empty(len(V.layout))
        for dofs, size in zip(self._dofs, sizes, strict=True):
            tolerances[dofs] = max(_ATOL * size, 1e-300) if self._given is None else self._given
        self._vector = self._vector or self._u.x.petsc_vec.duplicate()
        self._vector.array[:] = np.where(self._is_ignored, 1e300, tolerances[: V.layout.size_local])
        self._ts.setTolerances(atol=self._vector)

    def _sizes(self, is_accepted: bool) -> Array:
        values = np.nan_to_num(np.abs(self._u.x.array), nan=np.inf, posinf=np.inf)
        own = [values[dofs].max(initial=0) for dofs in self._dofs]
        sizes = np.maximum(self._peaks, reduce(self._u.function_space.mesh.comm, own, MPI.MAX))
        dt = self._ts.getTimeStep()
        if is_accepted:
            self._peaks = sizes.copy()
            self._first_try = None
        elif self._first_try is None or dt == self._first_try[0]:
            self._first_try = dt, sizes.copy()
        elif dt <= _SHRUNK * self._first_try[0]:
            sizes = np.maximum(sizes, self._first_try[1])
        return sizes
