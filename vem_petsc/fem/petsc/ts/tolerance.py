"""The absolute tolerance of adaptive time steps."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_ATOL = 1e-4  # PETSc's default, which here is a share of each component's size.
_FLOOR = 1e-6  # A component of a vector counts as at least this share of the largest component.
_SHRUNK = 1e-4  # Once a step is this fraction of its first attempt, shrinking has not helped.
_TINY = 1e-300  # The tolerance of a component that is zero.
_HUGE = 1e300  # The tolerance of a dof whose error does not count.


class _Attempt(NamedTuple):
    """An attempt at a step: its length, and the size that each component of u reached."""

    dt: float
    sizes: Array


class AbsoluteTolerance:
    """Keeps the tolerance relative to the size of each component of u, unless the user sets it.

    The size of a component is its largest value so far. A solution that starts from rest has the
    same relative error in any step, however short. So once a step has shrunk very far, the size
    reached in the first attempt at that step counts too.

    Attributes:
        is_adaptive: Whether the steps adapt. If they do not, this class does nothing.
    """

    def __init__(self, ts: PETSc.TS, u: Function, options: ProblemOptions) -> None:
        self.is_adaptive = options.value("ts_adapt_type", "none") != "none"
        self._ts = ts
        self._u = u
        self._has_option = options.is_chosen("ts_atol")
        _, self._petsc_default = ts.getTolerances()
        self._users_atol: float | None = None
        self._vector: PETSc.Vec | None = None  # The tolerance of each dof, once the TS has it.

        maps = u.function_space.maps if self.is_adaptive else []
        self._component_dofs = [dofmap.dofs for dofmap in maps]
        self.reset(np.zeros(0, bool))

    def reset(self, is_ignored: Array) -> None:
        """Forget the sizes so far, and say which owned dofs do not count in the error."""
        self._is_ignored = is_ignored
        self._peaks = np.zeros(len(self._component_dofs))
        self._first_attempt: _Attempt | None = None

    @contextlib.contextmanager
    def waived(self) -> Iterator[None]:
        """Ignore the errors of all dofs for a block, so that any step is accepted."""
        usually_ignored = self._is_ignored
        self._is_ignored = np.ones_like(usually_ignored)
        try:
            yield
        finally:
            self._is_ignored = usually_ignored

    def update(self, is_accepted: bool = False) -> None:
        """Set the tolerance from the size of u. If u `is_accepted`, later steps keep that size."""
        if not self.is_adaptive:
            return

        _, atol = self._ts.getTolerances()
        if isinstance(atol, PETSc.Vec):
            is_ours = self._vector is not None and atol == self._vector
            if not is_ours:
                return
        else:
            has_replaced_ours = self._vector is not None
            if self._has_option or atol != self._petsc_default or has_replaced_ours:
                self._users_atol = atol

        sizes = self._component_sizes(is_accepted)
        if np.isfinite(sizes).all():
            self._set_tolerances(sizes)

    def _set_tolerances(self, sizes: Array) -> None:
        V = self._u.function_space
        for components in V.vectors(V.mesh.geometry.dim):
            sizes[components] = np.maximum(sizes[components], _FLOOR * sizes[components].max())

        tolerances = np.empty(len(V.layout))
        for dofs, size in zip(self._component_dofs, sizes, strict=True):
            if self._users_atol is None:
                tolerances[dofs] = max(_ATOL * size, _TINY)
            else:
                tolerances[dofs] = self._users_atol

        if self._vector is None:
            self._vector = self._u.x.petsc_vec.duplicate()
        self._vector.array[:] = np.where(self._is_ignored, _HUGE, tolerances[: V.layout.size_local])
        self._ts.setTolerances(atol=self._vector)

    def _component_sizes(self, is_accepted: bool) -> Array:
        """The size of each component of u, which is infinite if there is a NaN. Collective."""
        magnitudes = np.nan_to_num(np.abs(self._u.x.array), nan=np.inf, posinf=np.inf)
        local_sizes = [magnitudes[dofs].max(initial=0) for dofs in self._component_dofs]
        present_sizes = reduce(self._u.function_space.mesh.comm, local_sizes, MPI.MAX)
        sizes = np.maximum(self._peaks, present_sizes)

        dt = self._ts.getTimeStep()
        first = self._first_attempt
        if is_accepted:
            self._peaks = sizes.copy()
            self._first_attempt = None
        elif first is None or dt == first.dt:
            self._first_attempt = _Attempt(dt, sizes.copy())
        elif dt <= _SHRUNK * first.dt:
            sizes = np.maximum(sizes, first.sizes)
        return sizes
