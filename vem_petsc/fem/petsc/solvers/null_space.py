"""Pieces of a mesh on which the solution is known only up to a constant.

Such a piece has no Dirichlet dof and no reaction. With t the integrals of the basis functions,
we solve A u + λ t = b and t·u = 0, so that u has zero mean and λ is the mean taken from the load.
Any solver can do that, direct ones too, through the regular matrix Â = A + p pᵀ / Σp, for any
*pin* p on the piece.
"""

import functools
from collections.abc import Callable

import numpy as np
import ufl

from vem_petsc.arrays import Array, rows_of
from vem_petsc.fem.petsc.assembly.assemble import vector_sink
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.forms.form import Form
from vem_petsc.forms.sweep import sweep
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.runtime import MPI

_CLEARLY_NOT_ZERO = 1e-3  # |Σb| / Σ|b|. Less may be the error of quadrature.


class FloatingPieces:
    """The floating pieces of an operator.

    Args:
        V: The space.
        is_fixed: Whether each local dof has a Dirichlet condition.
        sees_constants: As in `OperatorProperties`.

    Attributes:
        count: Their number.
        labels: The piece of each owned dof, or `count` if it is on none.
    """

    def __init__(self, V: FunctionSpace, is_fixed: Array, sees_constants: Array) -> None:
        self._V, self._comm, self.count = V, V.mesh.comm, 0
        if reduce(self._comm, bool(sees_constants.all()), MPI.LAND):
            return
        total, pieces = V.mesh.topology.pieces
        labels = np.zeros(len(is_fixed), np.int64)
        labels[V.dofmap.array] = pieces[rows_of(V.dofmap.offsets)]
        flags = [labels[is_fixed], *(pieces[each] for each in sees_constants)]
        is_held, in_test, in_trial = (
            reduce(self._comm, [np.bincount(f, minlength=total) for f in flags]) > 0
        )
        floats = ~is_held & ~(in_test & in_trial)
        self.count = int(floats.sum())
        self.labels = np.where(floats, np.cumsum(floats) - 1, self.count)[labels]
        self.labels = self.labels[: V.dofmap.index_map.size_local]
        self._in_test, self._in_trial = in_test[floats].any(), in_trial[floats].any()

    def sums(self, *arrays: Array) -> Array:
        """The sum of each array over each piece, followed by a 1 for the rest of the mesh."""
        sums = reduce(
            self._comm, [np.bincount(self.labels, a, self.count + 1) + 0.0 for a in arrays]
        )
        sums[:, -1] = 1
        return sums

    def point_pin(self, diagonal: Array) -> Array:
        """A pin that doubles one entry of the `diagonal` on each piece: the largest."""
        first = self._V.dofmap.index_map.local_range[0]
        sizes, largest = np.abs(diagonal), np.zeros(self.count + 1)
        np.maximum.at(largest, self.labels, sizes)
        dofs = np.flatnonzero(sizes == reduce(self._comm, largest, MPI.MAX)[self.labels])
        chosen = np.full(self.count + 1, -1)
        np.maximum.at(chosen, self.labels[dofs], first + dofs)
        chosen = reduce(self._comm, chosen, MPI.MAX)[:-1]
        return np.where(np.isin(first + np.arange(len(sizes)), chosen), diagonal, 0.0)

    def solve(
        self, b: Array, pin: Array, solve_pinned: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The solution of zero mean, and λ on each piece, given Â⁻¹. Arrays hold owned dofs."""
        means = self.means(b)
        u, more = self.unpinning(pin, solve_pinned)(solve_pinned(b - self.load(means)))
        return u, means + more

    def unpinning(
        self, pin: Array, solve_pinned: Callable[[Array], Array]
    ) -> Callable[[Array], tuple[Array, Array]]:
        """What gives the same, from Â⁻¹ b for a load of zero mean."""
        labels, t = self.labels, self.integrals

        # Advection moves a null vector, the right or the left one, away from the constants.
        null = solve_pinned(pin) if self._in_trial else labels < self.count
        response = solve_pinned(t) if self._in_test else None

        def unpin(u: Array) -> tuple[Array, Array]:
            means = np.zeros(self.count + 1)
            if response is not None:
                means = np.divide(*self.sums(pin * u, pin * response))
                u = u - means[labels] * response
            return u - np.divide(*self.sums(t * u, t * null))[labels] * null, means

        return unpin

    def levels(self, u: Array, weights: Array) -> Array:
        """The function that is the weighted mean of u on each piece, and zero elsewhere."""
        means = np.divide(*self.sums(weights * u, weights))
        return np.where(self.labels < self.count, means[self.labels], 0.0)

    def load(self, means: Array) -> Array:
        """The load that has these means."""
        return means[self.labels] * self.integrals

    def means(self, b: Array) -> Array:
        """The mean of a load on each piece."""
        return np.divide(*self.sums(b, self.integrals))

    def warn_of_means(self, means: Array, b: Array) -> None:
        """Warn if a mean that was taken from a load is large, for a load of the size of `b`."""
        size, areas = self.sums(np.abs(b), self.integrals)
        for mean in means[:-1][(np.abs(means) * areas > _CLEARLY_NOT_ZERO * size)[:-1]][:1]:
            warn(
                self._comm,
                f"the load has mean {mean:.6g}, but must have mean zero where there is neither a "
                "Dirichlet condition nor reaction; the mean was removed.",
            )

    @functools.cached_property
    def integrals(self) -> Array:
        """The vector t, which is zero away from the floating pieces."""
        V, index_map = self._V, self._V.dofmap.index_map
        integrals = np.zeros(len(index_map))
        sweep([(Form(ufl.TestFunction(V) * ufl.dx), vector_sink(integrals, V))])
        owned = combine(index_map, integrals, np.add)[: index_map.size_local]
        return owned * (self.labels < self.count)
