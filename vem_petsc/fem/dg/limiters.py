"""Limiters for discontinuous functions. `polynomials.py` has their mathematics."""

import abc
import math
import weakref
from collections.abc import Sequence

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.dg.layout import cell_dofs, check_discontinuous
from vem_petsc.fem.dg.polynomials import CellPolynomials
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import FunctionSpace, functionspace
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# A mean that passes a bound by less than this share of the function's size gets no warning, since
# the errors of quadrature can do that.
_SMALL_EXCESS = 1e-4


class Limiter(abc.ABC):
    """Scales each cell's polynomial towards its mean, in some components of a function."""

    def __init__(self, components: Sequence[int] | None) -> None:
        self._components = None if components is None else list(components)
        self._cells: weakref.WeakKeyDictionary[FunctionSpace, dict[int, CellPolynomials]]
        self._cells = weakref.WeakKeyDictionary()

    def __call__(self, u: Function) -> None:
        """Limit `u` in place. Collective."""
        for component, cells in self._cells_of(u.function_space).items():
            self._limit(cells, cells.dofs(u, component), u)
        u.x.forget_norms()

    def conserve(self, V: FunctionSpace, integrals: Array) -> None:
        """Take the means in V from a problem's own mass matrix, given its product with ones.

        :meta private:
        """
        for component, cells in self._cells_of(V).items():
            cells.weigh(cell_dofs(V, integrals, component))

    @abc.abstractmethod
    def _limit(self, cells: CellPolynomials, dofs: Array, u: Function) -> None:
        """Limit the dofs of one component of u."""

    def _cells_of(self, V: FunctionSpace) -> dict[int, CellPolynomials]:
        """The polynomials of each component that is to be limited."""
        if V not in self._cells:
            check_discontinuous(V, type(self).__name__)
            available = range(len(V.families))
            components = available if self._components is None else self._components
            if not all(component in available for component in components):
                raise FormError(f"u has {len(available)} components, and not {components}.")
            self._cells[V] = {
                component: CellPolynomials(
                    functionspace(V.mesh, ("DG", V.families[component].degree))
                )
                for component in components
            }
        return self._cells[V]


class SlopeLimiter(Limiter):
    """Removes the oscillations beside jumps. Call it on a DG function, or give it as `limiter=`.

    At each corner, a cell's polynomial is kept within the means of the cells around that vertex.
    Smooth extrema are left alone, and each cell keeps its mean.

    Args:
        components: The components to limit, counted through all parts of the space; all by default.
    """

    def __init__(self, *, components: Sequence[int] | None = None) -> None:
        super().__init__(components)

    def _limit(self, cells: CellPolynomials, dofs: Array, u: Function) -> None:
        cells.limit_slopes([dofs])


class BoundsLimiter(Limiter):
    """Keeps a DG function between two numbers. Call it on the function, or give it as `limiter=`.

    The bounds hold at the points that `CellPolynomials` names, and each cell keeps its mean. So a
    cell whose mean is out of bounds can only be made constant, and the limiter warns of that.

    Args:
        lower: The least value, if there is one.
        upper: The greatest value, if there is one.
        components: The components to limit, counted through all parts of the space; all by default.
    """

    def __init__(
        self,
        lower: float | None = None,
        upper: float | None = None,
        *,
        components: Sequence[int] | None = None,
    ) -> None:
        super().__init__(components)
        self._lower = -math.inf if lower is None else float(lower)
        self._upper = math.inf if upper is None else float(upper)
        if not self._lower <= self._upper:
            raise ValueError(f"the lower bound {lower} must not exceed the upper bound {upper}.")
        self._has_warned = False

    def _limit(self, cells: CellPolynomials, dofs: Array, u: Function) -> None:
        if not self._has_warned:
            self._check_means(cells.means(dofs), u)
        cells.limit_bounds(dofs, self._lower, self._upper)

    def _check_means(self, means: Array, u: Function) -> None:
        comm = u.function_space.mesh.comm
        excesses = np.maximum(self._lower - means, means - self._upper)
        local = [excesses.max(initial=0), np.abs(means).max(initial=0)]
        excess, size = reduce(comm, local, MPI.MAX)
        if excess > _SMALL_EXCESS * size:
            self._has_warned = True
            warn(
                comm,
                f"a cell's mean of {u.name!r} is out of bounds by {excess:.3g}, which no limiter "
                "can mend. Use shorter steps and a monotone flux, or other bounds.",
            )
