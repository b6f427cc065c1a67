"""Systems that are singular, or so ill-conditioned that a small residual means no small error.

One more solve, for a load of the size of the matrix's rounding, shows how far rounding can move
the solution. A matrix annihilates constants only up to rounding, which acts as a spurious reaction.
A residual that is assembled from the form takes the gradient first, and has no such error. So
iterative refinement with it brings the digits back, unless the system is singular.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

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
"""A bound on the relative error from rounding that is not worth another solve."""

TOO_LITTLE = 1e-2
"""A relative error from rounding that gets a warning."""

_SUSPICIOUS = 1e-7  # The limit for the bound that needs no solve. Ordinary problems stay below it.
_DOUBTFUL = 1e-6  # The bound from which a system may be singular.
_MISSED = 0.02  # The chance that a rough solve overlooks a null vector.
_ENOUGH = 1e-10  # An error, relative to how much the solution varies.
_LEAST_VARIATION = 1e-4  # A nearly constant solution counts as varying by this share of its size.
_SHIFT = 1e-10  # What makes a singular matrix regular, relative to its rows.
_CURE = (
    "Look for a missing condition or coefficient, a resonance, or a region that is barely tied "
    "to the rest, as behind a contrast of 1e12 or more. If some functions are meant to be free, "
    "give them as null_space=."
)


class Inverse(Protocol):
    """Solves with the pinned matrix, to the solver's own tolerance or to a looser one."""

    def __call__(self, b: Array, rtol: float | None = None, /) -> Array: ...


@dataclass(frozen=True)
class Conditioning:
    """The checks of one matrix. Arrays hold owned rows.

    Attributes:
        V: The space.
        rows: The sizes of the rows.
        is_free: Whether each has no Dirichlet condition.
        solve: Applies the inverse.
        is_regular: Whether the matrix is known not to be singular.
        null_space: What has been pinned, if anything.
    """

    V: FunctionSpace
    rows: RowSizes
    is_free: Array
    solve: Inverse
    is_regular: bool
    null_space: NullSpace | None = None

    def bound(self, x: Array, b: Array) -> tuple[float, Array]:
        """How far rounding can move the solution of A x = b, relative to its size; and where.

        That takes a solve. A regular matrix is spared it, unless the rows of a component differ
        greatly in size or x is huge for its load.
        """
        comm = self.rows.comm
        sizes, units = self.rows.weighted(x)
        growth = self._growth(x, b)
        if self.is_regular and self._is_even(sizes) and growth <= _SUSPICIOUS:
            return 0.0, x
        check_rows(self.V, sizes, self.is_free)
        noise = np.random.default_rng(comm.rank).standard_normal(len(x))
        load = EPSILON * sizes * self.is_free * (1 + noise)
        try:
            response = self.solve(load, _MISSED / np.sqrt(self.V.layout.size_global))
        except MethodError:
            raise
        except ConvergenceError:
            return 1 / EPSILON, x / units
        if self.null_space is not None:
            response -= self.null_space.levels(response)
        if largest(comm, response / units) < growth:  # The solution itself shows a larger response.
            response = x * growth / largest(comm, x / units)
        return largest(comm, response / units), response / units

    def improve(self, x: Array, b: Array, correction: Callable[[Array], Array]) -> bool:
        """Refine x if it needs that, and say whether it did. Complain if no digits are left.

        Args:
            x: The solution.
            b: The load.
            correction: Solves for the residual that the form gives.
        """
        bound, mode = self.bound(x, b)
        if bound <= HARMLESS:
            return False
        comm = self.rows.comm
        units = self.rows.weighted(x)[1]
        variation = _variation(comm, x / units, self.is_free) or 1.0

        def measure(values: Array) -> tuple[Array, float]:
            step = correction(values)
            # A matrix that is far too stiff in some mode shows only a part of that mode's error.
            return step, (1 + bound) * largest(comm, step / units) / variation

        error = refine(x, measure, np.asarray, _ENOUGH) if bound < 1 / EPSILON else np.inf
        is_determined = error <= TOO_LITTLE
        if is_determined and bound > _DOUBTFUL:
            # Refinement must also undo a disturbance, which it cannot along a null vector.
            size = max(_LEAST_VARIATION, 10 * error) * variation
            disturbed = x + size / bound * mode * units
            refine(disturbed, measure, np.asarray, size / variation / 100)
            is_determined = largest(comm, (disturbed - x) / units) < size / 3
        if not is_determined and self._growth(x, b) > TOO_LITTLE:
            raise ConvergenceError(
                f"the matrix is singular to working precision {place(self.V, mode)}, and the "
                f"residual is as large as the load. {_CURE}"
            )
        if not is_determined:
            self.warn(mode)
        return True

    def warn(self, mode: Array) -> None:
        """Say that a solution may be all rounding error, where a vector is largest."""
        warn(
            self.rows.comm,
            f"the matrix is singular to working precision {place(self.V, mode)}, so the solution "
            f"may have no digits left. {_CURE}",
        )

    def _is_even(self, sizes: Array) -> bool:
        """Whether no row is as small as the rounding of all its component's rows together."""
        comm = self.rows.comm
        layout = self.rows.layout
        components = layout.components if layout.is_system else 0
        own = [sizes[self.is_free & (components == c)] for c in range(len(self.rows.table))]
        weakest = reduce(comm, [each.min(initial=np.inf) for each in own], MPI.MIN)
        totals = reduce(comm, [each.sum() for each in own])
        return bool((EPSILON * totals < _SUSPICIOUS * weakest).all())

    def _growth(self, x: Array, b: Array) -> float:
        """The rounding of A x, relative to the load."""
        sizes, units = self.rows.weighted(x)
        free = self.is_free
        solution, load = norms(self.rows.comm, x * free / units, scaled(b * free, sizes))
        return float(scaled(EPSILON * solution, load))


def check_rows(V: FunctionSpace, sizes: Array, is_free: Array) -> None:
    """Raise `ConvergenceError` if a free row of a matrix is empty."""
    is_empty = is_free & (sizes == 0)
    if reduce(V.mesh.comm, bool(is_empty.any()), MPI.LOR):
        raise ConvergenceError(
            f"the matrix is singular {place(V, is_empty)}, where no integral sees some dofs. Give "
            "them a term whose coefficient is not zero, or a Dirichlet condition."
        )


def check_singularity(V: FunctionSpace, system: System) -> None:
    """Once a solver has failed, raise `ConvergenceError` with the place if no solver can do."""
    system = system.assembled()
    check_rows(V, system.rows.plain, system.is_free)
    if (vector := null_vector(system)) is not None:
        raise ConvergenceError(f"the matrix is singular {place(V, vector)}. {_CURE}")


def null_vector(system: System) -> Array | None:
    """A vector that an assembled matrix nearly annihilates, if it has one. That takes an LU."""
    sizes = system.rows.plain
    shifted = with_shift(system.matrix, _SHIFT * sizes)
    vector, growth = inverse_iteration(shifted, sizes)
    shifted.destroy()
    return vector if 0.1 < growth * _SHIFT < np.inf else None


def place(V: FunctionSpace, values: Array) -> str:
    """The field and the point at which a vector of owned dofs is largest, in words. Collective."""
    points = dof_points(V.mesh, V.maps)
    found = (-1.0, 0, [0.0])
    sizes = np.nan_to_num(np.abs(values.astype(float)))
    for number, span in enumerate(V.spans):
        dofs = np.concatenate([V.maps[component].dofs for component in span])
        dofs = dofs[dofs < len(values)]
        if len(dofs):
            dof = dofs[sizes[dofs].argmax()]
            found = max(found, (sizes[dof], number, points[dof, : V.mesh.geometry.dim].tolist()))
    _, number, point = max(V.mesh.comm.allgather(found))
    name = f"field {number}," if len(V.fields) > 1 else "the field"
    return f"in {name} {spelled(V.fields[number])} near x = {format_point(point)}"


def _variation(comm: MPI.Comm, x: Array, is_free: Array) -> float:
    extremes = [each[is_free].max(initial=-np.inf) for each in (x, -x)]
    high, negated_low = reduce(comm, extremes, MPI.MAX)
    return max(high + negated_low, _LEAST_VARIATION * max(high, negated_low), 0.0)
