"""Detect a matrix that is singular, or so ill-conditioned that a small residual proves nothing.

One extra solve estimates how far rounding can move the solution. Its right-hand side is random, and
is as large as the rounding errors in the matrix.

An assembled stiffness matrix maps constants to zero only up to rounding. This is the main rounding
error, and it acts as a spurious reaction term. A residual that is assembled from the form takes the
gradient first, and has no such error. So iterative refinement with that residual recovers the lost
digits, unless the system is singular.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from vem_petsc.errors import ConvergenceError, MethodError, format_point
from vem_petsc.fem.petsc.backward_error import EPSILON, RowSizes, largest, norms, scaled
from vem_petsc.fem.petsc.condensation.reduction import with_shift
from vem_petsc.fem.petsc.linear.iterative_refinement import refine
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.preconditioners.direct import inverse_iteration
from vem_petsc.fem.petsc.system import System
from vem_petsc.fem.spaces.elements import spelled
from vem_petsc.fem.spaces.space import FunctionSpace, dof_points
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

HARMLESS = 1e-8
"""A relative error from rounding up to this bound is not worth iterative refinement."""

TOO_INACCURATE = 1e-2
"""A relative error from rounding above this bound leaves too few digits, and gets a warning."""

# The extra solve is skipped if two cheap indicators of the relative error, `_has_even_rows` and
# `_cancellation`, stay below this bound. In ordinary problems they do.
_SUSPICIOUS = 1e-7
# If the estimated relative error exceeds this bound, the system is tested for a null vector.
_DOUBTFUL = 1e-6
# The probability that the extra solve, which is inexact, overlooks a null vector.
_MISS_PROBABILITY = 0.02
# Refinement stops at this error, relative to how much the solution varies.
_REFINEMENT_TOLERANCE = 1e-10
# The variation of a solution is taken to be at least this fraction of its magnitude.
_LEAST_VARIATION = 1e-4
# The shift of the diagonal, relative to the row sizes, that lets a singular matrix be factorised.
_SHIFT = 1e-10

_CURE = (
    "Look for a missing condition or coefficient, a resonance, or a region that is barely tied "
    "to the rest, as behind a contrast of 1e12 or more. If some functions are meant to be free, "
    "give them as null_space=."
)


class Inverse(Protocol):
    """Solves with the pinned matrix, to the solver's own tolerance or to a looser `rtol`."""

    def __call__(self, b: Array, rtol: float | None = None, /) -> Array: ...


class RoundingError(NamedTuple):
    """An estimate of how far rounding can move a solution.

    Attributes:
        bound: The largest change, relative to the size of the solution.
        mode: The shape of the change, with each component in its own units.
    """

    bound: float
    mode: Array


@dataclass(frozen=True)
class Conditioning:
    """The checks of the conditioning of one matrix. All arrays hold owned rows.

    Attributes:
        V: The space.
        rows: The sizes of the matrix's rows.
        is_free: Whether each row is free of Dirichlet conditions.
        solve: Applies the inverse of the matrix.
        is_regular: Whether the matrix is known to be nonsingular.
        null_space: The null space that has been pinned, if any.
    """

    V: FunctionSpace
    rows: RowSizes
    is_free: Array
    solve: Inverse
    is_regular: bool
    null_space: NullSpace | None = None

    def bound(self, x: Array, b: Array) -> RoundingError:
        """Estimate how far rounding can move the solution of A x = b.

        The estimate takes one solve. The solve is skipped if the matrix is known to be nonsingular,
        unless the rows of a component differ greatly in size, or x is huge compared with b.
        """
        comm = self.rows.comm
        sizes, units = self.rows.weighted(x)
        cancellation = self._cancellation(x, b)
        if self.is_regular and self._has_even_rows(sizes) and cancellation <= _SUSPICIOUS:
            return RoundingError(0.0, x)
        check_rows(self.V, sizes, self.is_free)

        noise = np.random.default_rng(comm.rank).standard_normal(len(x))
        load = EPSILON * sizes * self.is_free * (1 + noise)
        # A random load's component along any one of the n modes is about 1 / √n of its norm.
        rtol = _MISS_PROBABILITY / np.sqrt(self.V.layout.size_global)
        try:
            response = self.solve(load, rtol)
        except MethodError:
            raise
        except ConvergenceError:
            return RoundingError(1 / EPSILON, x / units)

        if self.null_space is not None:
            response -= self.null_space.levels(response)
        if largest(comm, response / units) < cancellation:  # x is nearer to a null vector.
            response = x * cancellation / largest(comm, x / units)
        mode = response / units
        return RoundingError(largest(comm, mode), mode)

    def improve(self, x: Array, b: Array, correction: Callable[[Array], Array]) -> bool:
        """Refine x in place if rounding may have spoilt it, and return whether that was tried.

        If refinement does not determine x, there is a warning. If the residual is then as large as
        the load, `ConvergenceError` is raised instead.

        Args:
            x: The solution.
            b: The load.
            correction: Assembles the residual of a solution from the form, and solves for it.
        """
        bound, mode = self.bound(x, b)
        if bound <= HARMLESS:
            return False
        comm = self.rows.comm
        units = self.rows.weighted(x).units
        variation = _variation(comm, x / units, self.is_free) or 1.0

        def measure(values: Array) -> tuple[Array, float]:
            step = correction(values)
            # If the matrix is far too stiff in some mode, a step shows only part of the error.
            return step, (1 + bound) * largest(comm, step / units) / variation

        def refine_to(values: Array, tolerance: float) -> float:
            # The error is measured by the correction, so no further solve is needed.
            return refine(values, measure, lambda step: step, tolerance)

        error = refine_to(x, _REFINEMENT_TOLERANCE) if bound < 1 / EPSILON else np.inf
        is_determined = error <= TOO_INACCURATE
        if is_determined and bound > _DOUBTFUL:
            # Perturb x along the mode. If that is a null vector, refinement cannot restore x.
            disturbance = max(_LEAST_VARIATION, 10 * error) * variation
            disturbed = x + disturbance / bound * mode * units
            refine_to(disturbed, disturbance / variation / 100)
            is_determined = largest(comm, (disturbed - x) / units) < disturbance / 3

        if not is_determined:
            if self._cancellation(x, b) > TOO_INACCURATE:
                raise ConvergenceError(
                    f"the matrix is singular to working precision {place(self.V, mode)}, and the "
                    f"residual is as large as the load. {_CURE}"
                )
            self.warn(mode)
        return True

    def warn(self, mode: Array) -> None:
        """Warn that a solution may be all rounding error. The place named is the peak of `mode`."""
        warn(
            self.rows.comm,
            f"the matrix is singular to working precision {place(self.V, mode)}, so the solution "
            f"may have no digits left. {_CURE}",
        )

    def _has_even_rows(self, sizes: Array) -> bool:
        """Whether each free row's size far exceeds ε times the sum of its component's row sizes."""
        comm = self.rows.comm
        layout = self.rows.layout
        components = layout.components if layout.is_system else 0
        by_component = [
            sizes[self.is_free & (components == component)]
            for component in range(len(self.rows.table))
        ]
        weakest = reduce(comm, [rows.min(initial=np.inf) for rows in by_component], MPI.MIN)
        totals = reduce(comm, [rows.sum() for rows in by_component])
        return bool((EPSILON * totals < _SUSPICIOUS * weakest).all())

    def _cancellation(self, x: Array, b: Array) -> float:
        """The rounding error of the product A x, relative to the load."""
        sizes, units = self.rows.weighted(x)
        solution_norm, load_norm = norms(
            self.rows.comm, x * self.is_free / units, scaled(b * self.is_free, sizes)
        )
        return float(scaled(EPSILON * solution_norm, load_norm))


def check_rows(V: FunctionSpace, sizes: Array, is_free: Array) -> None:
    """Raise `ConvergenceError` if a free row of a matrix is empty."""
    is_empty = is_free & (sizes == 0)
    if reduce(V.mesh.comm, bool(is_empty.any()), MPI.LOR):
        raise ConvergenceError(
            f"the matrix is singular {place(V, is_empty)}, where no integral sees some dofs. Give "
            "them a term whose coefficient is not zero, or a Dirichlet condition."
        )


def check_singularity(V: FunctionSpace, system: System) -> None:
    """Explain a failed solve: raise `ConvergenceError`, with the place, if a matrix is singular."""
    system = system.assembled()
    check_rows(V, system.rows.plain, system.is_free)
    vector = null_vector(system)
    if vector is not None:
        raise ConvergenceError(f"the matrix is singular {place(V, vector)}. {_CURE}")


def null_vector(system: System) -> Array | None:
    """A vector that an assembled matrix nearly annihilates, if there is one. This costs an LU."""
    sizes = system.rows.plain
    shifted = with_shift(system.matrix, _SHIFT * sizes)
    vector, growth = inverse_iteration(shifted, sizes)
    shifted.destroy()
    # The shift turns a zero eigenvalue into _SHIFT, so a null vector grows by about 1 / _SHIFT.
    return vector if 0.1 < growth * _SHIFT < np.inf else None


class _Peak(NamedTuple):
    """The largest entry of a vector in one field. Peaks compare by their size first."""

    size: float
    field: int
    point: list[float]


def place(V: FunctionSpace, values: Array) -> str:
    """The field and the point at which a vector of owned dofs is largest, in words. Collective."""
    points = dof_points(V.mesh, V.maps)
    sizes = np.nan_to_num(np.abs(values.astype(float)))
    peak = _Peak(-1.0, 0, [0.0])  # A rank without dofs loses to any other.
    for field, span in enumerate(V.spans):
        dofs = np.concatenate([V.maps[component].dofs for component in span])
        dofs = dofs[dofs < len(values)]
        if len(dofs):
            dof = dofs[sizes[dofs].argmax()]
            point = points[dof, : V.mesh.geometry.dim].tolist()
            peak = max(peak, _Peak(sizes[dof], field, point))

    peak = max(V.mesh.comm.allgather(peak))
    name = f"field {peak.field}," if len(V.fields) > 1 else "the field"
    return f"in {name} {spelled(V.fields[peak.field])} near x = {format_point(peak.point)}"


def _variation(comm: MPI.Comm, x: Array, is_free: Array) -> float:
    """The range of the free entries of x, but at least a small fraction of their magnitude."""
    free = x[is_free]
    local_extremes = [free.max(initial=-np.inf), -free.min(initial=np.inf)]
    high, minus_low = reduce(comm, local_extremes, MPI.MAX)
    return max(high + minus_low, _LEAST_VARIATION * max(high, minus_low), 0.0)
