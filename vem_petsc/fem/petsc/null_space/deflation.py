"""Solve where the solution is known only up to some modes, such as a constant.

With Z the modes and T their integrals against the basis functions, we solve A u + Tλ = b and
Tᵀu = 0. So u has zero means, and λ are the means taken from the load. Any solver can do that,
direct ones too, through the regular matrix Â: A with more on the diagonal at one *pin* for each
mode.
"""

from collections.abc import Callable

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.linear.backward_error import scaled, times
from vem_petsc.fem.petsc.null_space.search import Modes, sums
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI, PETSc

_CLEARLY_NOT_ZERO = 1e-3  # |Σb| / Σ|b|. Less may be the error of quadrature.
_NOISE = 1e-8  # A mean is noise if it is this small beside the load in the other components.

_Solve = Callable[[Array], Array]


class NullSpace:
    """The modes of an operator. Vectors hold owned dofs, and means are arrays (parts, m).

    Attributes:
        pins: (m, dofs), 1 at the pin of each mode, as of the last call of `pin`.
    """

    def __init__(self, modes: Modes, layout: IndexMap) -> None:
        self._modes, self._comm, self._first = modes, layout.comm, layout.local_range[0]
        self._labels, (self._count, size) = modes.labels, modes.is_used.shape
        self._padding = np.eye(size) * ~modes.is_used[:, None]
        self.pins, self._shift = np.zeros_like(modes.vectors), np.zeros(layout.size_local)
        self._unpin: Callable[[Array], tuple[Array, Array]] | None = None

    @staticmethod
    def of(modes: Modes | None, layout: IndexMap) -> "NullSpace | None":
        """The null space of some modes, or None if there are none."""
        return None if modes is None else NullSpace(modes, layout)

    def pin(self, diagonal: Array, A: PETSc.Mat | None = None) -> Array:
        """Choose the pins, and return what Â adds to the diagonal.

        That is the given `diagonal`, or where it is zero that of the Schur complement of A. The
        diagonal may end before the moments' rows, if those have been eliminated.
        """
        count, rest = len(diagonal), self._modes.vectors.copy()
        diagonal = np.pad(diagonal, (0, len(self._shift) - count))
        numbers = self._first + np.arange(len(diagonal))
        for k, mode in enumerate(np.abs(each) for each in rest):
            is_best = (mode > 0) & (mode >= self._largest(mode) / 2)
            for merit in np.abs(diagonal), numbers:
                is_best &= merit == self._largest(np.where(is_best, merit, -1.0))
            self.pins[k] = is_best
            at_pin = self._products(self.pins[k, None], rest[k:])[:, 0]
            rest[k + 1 :] -= scaled(at_pin[:, 1:], at_pin[:, :1])[self._labels].T * rest[k]

        is_pin, self._unpin = self.pins.sum(axis=0), None
        self._shift = is_pin * diagonal
        is_empty = (is_pin * (diagonal == 0))[:count]
        if A is not None and reduce(self._comm, bool(is_empty.any()), MPI.LOR):
            forces = times(A, is_empty) / np.where(diagonal == 0, np.inf, diagonal)[:count]
            self._shift[:count] -= is_empty * times(A, forces)
        return self._shift[:count]

    def pin_matrix(self, A: PETSc.Mat) -> None:
        """Turn A into Â."""
        diagonal = A.getDiagonal()
        diagonal.array[:] = self.pin(diagonal.array_r.copy(), A)
        A.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    def pin_preconditioner(self, P: PETSc.Mat) -> None:
        """Pin another matrix at the same dofs, with the sign of its own diagonal."""
        diagonal = P.getDiagonal()
        diagonal.array[:] = self.pins.sum(axis=0) * diagonal.array_r
        diagonal.array[:] += self._shift * (diagonal.array_r == 0)
        P.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    def solve(
        self, b: Array, solve_pinned: Callable[..., Array], guess: Array | None = None
    ) -> tuple[Array, Array]:
        """The solution of zero means, and λ, given Â⁻¹. That takes a guess too, if there is one."""
        means, start = self.means(b), () if guess is None else (guess - self.levels(guess, True),)
        u, more = self.unpinning(solve_pinned)(solve_pinned(b - self.load(means), *start))
        return u, means + more

    def unpinning(self, solve_pinned: _Solve) -> Callable[[Array], tuple[Array, Array]]:
        """A function that takes y = Â⁻¹ b, for a load of zero means, to what `solve` returns.

        With P the pins and D what they add, u = y - Â⁻¹Tλ + Â⁻¹PDc, where c = Pᵀu.
        """
        if self._unpin is not None:
            return self._unpin
        modes, P, T = self._modes, self.pins, self._modes.integrals
        # Advection moves the null vectors, the right or the left ones, away from the modes.
        is_right, is_left = modes.is_right and modes.is_exact, modes.is_left and modes.is_exact
        N = modes.vectors if is_right else np.array([solve_pinned(p * self._shift) for p in P])
        S = T[:0] if is_left else np.array([solve_pinned(t) for t in T])
        matrix, tests = -self._gram(T, N), T
        if not is_left:
            used = np.eye(len(P)) - self._padding
            drift = 0 * used if is_right else used - self._products(P, N)
            matrix = np.block([[self._gram(P, S), drift], [self._products(T, S), matrix]])
            tests = np.vstack([P, T])
        responses = np.vstack([-S, N])
        comm, labels, count = self._comm, self._labels, self._count  # `self` keeps the closure.

        def unpin(y: Array) -> tuple[Array, Array]:
            factors = _solve_each(matrix, sums(comm, labels, count, tests, y[None]))
            means = np.zeros(modes.is_used.shape) if is_left else factors[:, : len(S)]
            return y + (factors[labels].T * responses).sum(axis=0), means

        self._unpin = unpin
        return unpin

    def levels(self, u: Array, at_pins: bool = False) -> Array:
        """The sum of modes that has the means of u, or its values at the pins."""
        tests, Z = self.pins if at_pins else self._modes.integrals, self._modes.vectors
        return self._sum(_solve_each(self._gram(tests, Z), self._products(tests, u[None])), Z)

    def means(self, b: Array) -> Array:
        """The means of a load: the λ for which b - Tλ is orthogonal to the modes."""
        Z = self._modes.vectors
        return _solve_each(self._gram(Z, self._modes.integrals), self._products(Z, b[None]))

    def load(self, means: Array) -> Array:
        """The load that has these means."""
        return self._sum(means, self._modes.integrals)

    def warn_of_means(self, means: Array, b: Array) -> None:
        """Warn if a mean that was taken from a load is large, for a load of the size of `b`."""
        Z, T = self._modes.vectors, self._modes.integrals
        if self._modes.is_left:  # Anything more is the error of the method.
            means = self.means(b)
        removed = np.abs(self._products(Z, T) @ means[:, :, None])[:, :, 0]
        sizes = self._products(np.abs(Z) + _NOISE, np.abs(b)[None])[:, :, 0]
        for mean in means[removed > _CLEARLY_NOT_ZERO * sizes][:1]:
            warn(
                self._comm,
                f"the load has mean {mean:.6g}, but must have mean zero where there is neither a "
                "Dirichlet condition nor reaction; the mean was removed. In a system, that goes "
                "for each force and moment on a free body, and for the flow into a closed vessel.",
            )

    def _products(self, left: Array, right: Array) -> Array:
        return sums(self._comm, self._labels, self._count, left, right)

    def _gram(self, left: Array, right: Array) -> Array:
        """The products in each part, with 1 on the diagonal for the modes that it lacks."""
        return self._products(left, right) + self._padding

    def _sum(self, factors: Array, vectors: Array) -> Array:
        return (factors[self._labels].T * vectors).sum(axis=0)

    def _largest(self, values: Array) -> Array:
        """For each dof, the largest of some values in its part."""
        largest = np.full(self._count, -np.inf)
        np.maximum.at(largest, self._labels, values)
        return reduce(self._comm, largest, MPI.MAX)[self._labels]


def _solve_each(matrices: Array, right_sides: Array) -> Array:
    try:
        return np.linalg.solve(matrices, right_sides)[:, :, 0]
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "the solution is not fixed by its means either. Check the problem for a missing "
            "condition or coefficient."
        ) from None
