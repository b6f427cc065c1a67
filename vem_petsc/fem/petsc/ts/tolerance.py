"""The absolute tolerance of adaptive steps in time."""

from collections.abc import Collection

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.options import Settings
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc

_ATOL = 1e-4  # PETSc's default.
_FLOOR = 1e-6  # A vector's component counts as at least this share of its largest one.


class AbsoluteTolerance:
    """Keeps the tolerance relative to the size of each component of u, unless the user sets it.

    The components that are `algebraic` follow the others, so their errors do not count.
    """

    def __init__(
        self, ts: PETSc.TS, u: Function, settings: Settings, algebraic: Collection[int]
    ) -> None:
        self._ts, self._u, self._algebraic = ts, u, list(algebraic)
        self._is_adaptive = settings.value("ts_adapt_type", "none") != "none"
        self._is_ours = not settings.is_chosen("ts_atol")
        self._value = ts.getTolerances()[1]
        self._vector: PETSc.Vec | None = None
        self._dofs = [each.dofs for each in u.function_space.maps] if self._is_adaptive else []
        self.reset()

    def reset(self) -> None:
        """Forget the solution's earlier sizes."""
        self._peaks = np.zeros(len(self._dofs))

    def follow(self, is_accepted: bool = False) -> None:
        """Set the tolerance from the size of u. Later steps remember that if it `is_accepted`."""
        if not self._is_adaptive:
            return
        V, values = self._u.function_space, np.abs(self._u.x.array)
        given = self._ts.getTolerances()[1]
        if isinstance(given, PETSc.Vec):
            if self._vector is None or given != self._vector:
                return
        elif given != self._value:
            self._is_ours, self._value = False, given
        own = np.nan_to_num(
            [values[dofs].max(initial=0) for dofs in self._dofs], nan=np.inf, posinf=np.inf
        )
        sizes = np.maximum(self._peaks, reduce(V.mesh.comm, own, MPI.MAX))
        self._peaks = sizes if is_accepted else self._peaks
        if not np.isfinite(sizes).all() or not (self._is_ours or self._algebraic):
            return
        if len(sizes) == 1:
            self._value = max(_ATOL * sizes[0], 1e-300)
            self._ts.setTolerances(atol=self._value)
            return

        sizes = sizes.copy()
        for span in V.vectors(V.mesh.geometry.dim):
            sizes[span] = np.maximum(sizes[span], _FLOOR * sizes[span].max())
        tolerances = np.maximum(_ATOL * sizes, 1e-300) if self._is_ours else 0 * sizes + self._value
        tolerances[self._algebraic] = 1e300
        for dofs, tolerance in zip(self._dofs, tolerances, strict=True):
            values[dofs] = tolerance
        self._vector = self._vector or self._u.x.petsc_vec.duplicate()
        self._vector.array[:] = values[: V.layout.size_local]
        self._ts.setTolerances(atol=self._vector)
