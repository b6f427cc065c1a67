"""Solve where the solution is known only up to some null vectors, such as a constant.

With Z those vectors and T their integrals against the basis functions, we solve A u + Tλ = b and
Tᵀu = 0. So u has zero means, and λ are the means taken from the load. Any solver can do that,
direct ones too, through the regular matrix Â: A with more on the diagonal at one *pin* for each
vector.
"""

import copy
from collections.abc import Callable

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.backward_error import scaled, times
from vem_petsc.fem.petsc.null_space.vectors import NullVectors
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_CLEARLY_NOT_ZERO = 1e-3  # |Σb| / Σ|b|. Less may be the error of quadrature.
_NOISE = 1e-8  # A mean is noise if it is this small beside the load in the other components.
_EXACT = 1e-13  # A product this small beside its terms spares the solves that correct for it.

Product = Callable[[Array, bool], Array]
"""Multiplies by a matrix, or by its transpose. Its rows may end before those of the moments."""

_Solve = Callable[[Array], Array]


class NullSpace:
    """The null vectors of one matrix. Vectors hold owned dofs, and means are arrays (pieces, m).

    Attributes:
        found: The null vectors.
        pins: (m, dofs), 1 at the pin of each vector.
        shift: What Â adds to the diagonal.
    """

    def __init__(self, found: NullVectors) -> None:
        self.found = found
        self.pins = np.zeros_like(found.vectors)
        self.shift = np.zeros(found.vectors.shape[1])
        self._pieces = found.pieces
        self._comm = found.pieces.comm
        self._padding = np.eye(len(found.vectors)) * ~found.is_used[:, None]
        self._is_exact = False, False  # Whether A Z vanishes to rounding, and whether Aᵀ Z does.
        self._responses: tuple[Array, Array, Array] | None = None

    def choose_pins(self, diagonal: Array) -> None:
        """Choose a pin where each vector is large, among the rows that have a given diagonal."""
        rest = self.found.vectors.copy()
        numbers = rank_offsets(self._comm, rest.shape[1])[self._comm.rank] + np.arange(
            rest.shape[1]
        )
        merits = np.pad(np.abs(diagonal), (0, rest.shape[1] - len(diagonal)), constant_values=-1)
        for k in range(len(rest)):
            sizes = np.abs(rest[k]) * (merits >= 0)
            is_best = (sizes > 0) & (sizes >= self._pieces.largest(sizes) / 2)
            for merit in merits, numbers:
                is_best &= merit == self._pieces.largest(np.where(is_best, merit, -1.0))
            self.pins[k] = is_best
            # Gaussian elimination makes the later vectors vanish at this pin.
            at_pin = self._pieces.products(self.pins[k, None], rest[k:])[:, 0]
            rest[k + 1 :] -= scaled(at_pin[:, 1:], at_pin[:, :1])[self._pieces.labels].T * rest[k]

    def pin(self, diagonal: Array, product: Product) -> Array:
        """Choose the pins for a matrix, and return what Â adds to its rows.

        That is the given `diagonal`, or where it is zero that of the Schur complement.
        """
        count = len(diagonal)
        self.choose_pins(diagonal)
        is_pin = self.pins.sum(axis=0)[:count]
        shift = is_pin * diagonal
        is_empty = is_pin * (diagonal == 0)
        if reduce(self._comm, bool(is_empty.any()), MPI.LOR):
            forces = product(is_empty, False) / np.where(diagonal == 0, np.inf, diagonal)
            shift -= is_empty * product(forces, False)
            shift += is_empty * (shift == 0)
        self.shift[:count] = shift
        self._is_exact = (
            self._annihilates(product, count, False),
            self._annihilates(product, count, True),
        )
        self._responses = None
        return shift

    def pin_matrix(self, A: PETSc.Mat) -> Array:
        """`pin` for a PETSc matrix, which is left as it is."""
        return self.pin(A.getDiagonal().array_r.copy(), lambda x, is_left: times(A, x, is_left))

    def pin_preconditioner(self, P: PETSc.Mat) -> Array:
        """What pins another matrix at the same dofs, with the sign of its own diagonal."""
        diagonal = P.getDiagonal().array_r
        return np.where(diagonal == 0, self.shift, self.pins.sum(axis=0) * diagonal)

    def transposed(self) -> "NullSpace":
        """That of the transposed matrix, with the same pins."""
        other = copy.copy(self)
        other._is_exact = self._is_exact[::-1]
        other._responses = None
        return other

    def solve(self, b: Array, first: _Solve, further: _Solve) -> tuple[Array, Array]:
        """The solution of zero means, and λ. Both functions apply Â⁻¹: to the load, and to more."""
        means = self.means(b)
        u, more = self.unpin(first(b - self.load(means)), further)
        return u - self.levels(u), means + more  # Large terms may have cancelled in the means.

    def unpin(self, y: Array, solve_pinned: _Solve) -> tuple[Array, Array]:
        """Take y = Â⁻¹ b, for a load of zero means, to what `solve` returns.

        With P the pins and D what they add, u = y - Â⁻¹Tλ + Â⁻¹PDc, where c = Pᵀu.
        """
        if self._responses is None:
            self._responses = self._respond(solve_pinned)
        matrix, tests, responses = self._responses
        factors = _solve_each(matrix, self._pieces.products(tests, y[None]))
        is_left = len(responses) == len(self.pins)
        means = 0 * factors if is_left else factors[:, : len(self.pins)]
        return y + self._pieces.combine(factors, responses), means

    def levels(self, u: Array, at_pins: bool = False) -> Array:
        """The sum of null vectors that has the means of u, or its values at the pins."""
        tests = self.pins if at_pins else self.found.integrals
        Z = self.found.vectors
        factors = _solve_each(self._gram(tests, Z), self._pieces.products(tests, u[None]))
        return self._pieces.combine(factors, Z)

    def means(self, b: Array) -> Array:
        """The means of a load: the λ for which b - Tλ is orthogonal to the null vectors."""
        Z = self.found.vectors
        return _solve_each(self._gram(Z, self.found.integrals), self._pieces.products(Z, b[None]))

    def load(self, means: Array) -> Array:
        """The load that has these means."""
        return self._pieces.combine(means, self.found.integrals)

    def warn_of_means(self, means: Array, b: Array, place: Callable[[Array], str]) -> None:
        """Warn if a mean that was taken from a load is large, for a load of the size of `b`."""
        Z = self.found.vectors
        T = self.found.integrals
        if self.found.is_left:  # Anything more is the error of the method.
            means = self.means(b)
        removed = np.abs(self._pieces.products(Z, T) @ means[:, :, None])[:, :, 0]
        sizes = self._pieces.products(np.abs(Z) + _NOISE, np.abs(b)[None])[:, :, 0]
        is_large = removed > _CLEARLY_NOT_ZERO * sizes
        if is_large.any():
            where = place(self._pieces.combine(means * is_large, Z))
            warn(
                self._comm,
                f"the load has mean {means[is_large][0]:.6g} {where}, but must have mean zero "
                "where there is neither a Dirichlet condition nor reaction; the mean was removed. "
                "In a system, that goes for each force and moment on a free body, and for the flow "
                "into a closed vessel.",
            )

    def _annihilates(self, product: Product, count: int, transposed: bool) -> bool:
        noise = np.random.default_rng(self._comm.rank).uniform(-1, 1, count)
        for z in self.found.vectors[:, :count]:
            images = [np.abs(product(each, transposed)).max(initial=0) for each in (z, z * noise)]
            defect, size = reduce(self._comm, images, MPI.MAX)
            if defect > _EXACT * size:
                return False
        return True

    def _respond(self, solve_pinned: _Solve) -> tuple[Array, Array, Array]:
        """The small system for λ and c, the vectors that give its load, and their responses."""
        P = self.pins
        T = self.found.integrals
        is_right, is_left = self._is_exact
        # Advection and curved edges move the true null vectors away from Z.
        N = self.found.vectors if is_right else np.array([solve_pinned(p * self.shift) for p in P])
        if is_left:
            return -self._gram(T, N), T, N
        S = np.array([solve_pinned(t) for t in T])
        used = np.eye(len(P)) - self._padding
        drift = 0 * used if is_right else used - self._pieces.products(P, N)
        rows = [[self._gram(P, S), drift], [self._pieces.products(T, S), -self._gram(T, N)]]
        return np.block(rows), np.vstack([P, T]), np.vstack([-S, N])

    def _gram(self, left: Array, right: Array) -> Array:
        """The products in each piece, with 1 on the diagonal for the vectors that it lacks."""
        return self._pieces.products(left, right) + self._padding


def _solve_each(matrices: Array, right_sides: Array) -> Array:
    try:
        return np.linalg.solve(matrices, right_sides)[:, :, 0]
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "the solution is not fixed by its means either. Check the problem for a missing "
            "condition or coefficient."
        ) from None
