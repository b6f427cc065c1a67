"""Deflation: solve a singular system, whose solution is known only up to some null vectors.

Let the columns of Z be the null vectors, and those of T their integrals against the basis
functions. The system that is solved is

    A u + T λ = b,    Tᵀu = 0.

If Z is a constant, u has mean zero and λ is the mean that is removed from the load. So the
multipliers λ are called the load's *means* in general.

Any solver, even a direct one, can solve that system through the nonsingular matrix Â = A + P D Pᵀ.
Here P picks one dof for each null vector, its *pin*, and D is diagonal.
"""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.backward_error import scaled, times
from vem_petsc.fem.petsc.null_space.vectors import NullVectors
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

# A load's mean gets a warning if |Σb| / Σ|b| exceeds this. A smaller mean may be the error of
# quadrature.
_CLEARLY_NOT_ZERO = 1e-3
# A mean is only noise if it is this small beside the load in the other components.
_NOISE = 1e-8
# A product A z counts as zero if it is this small beside its terms. That spares corrective solves.
_EXACT = 1e-13

Product = Callable[[Array, bool], Array]
"""Called as `product(x, transposed)`. The matrix may lack the last rows, those of the moments."""

_Solve = Callable[[Array], Array]


class Deflated(NamedTuple):
    """The solution u, which has zero means, and the means λ (pieces, m) taken from the load."""

    solution: Array
    means: Array


class _Correction(NamedTuple):
    """The data that turn y = Â⁻¹ b into the solution.

    The solution is y + Σ c_i `responses`[i], where c solves `matrix` c = `tests` y.

    Attributes:
        matrix: (pieces, n, n), where n is m or 2m.
        tests: (n, dofs).
        responses: (n, dofs).
    """

    matrix: Array
    tests: Array
    responses: Array


class NullSpace:
    """The m null vectors of one matrix, with their pins.

    Vectors hold owned dofs. Each connected piece of the mesh has means of its own, so means are
    arrays (pieces, m). All methods that compute with vectors are collective.

    Attributes:
        found: The null vectors.
        pins: (m, dofs), 1 at the pins of each vector, and 0 elsewhere.
        shift: What Â adds to the diagonal of A.
    """

    def __init__(self, found: NullVectors) -> None:
        self.found = found
        self.pins = np.zeros_like(found.vectors)
        self.shift = np.zeros(found.vectors.shape[1])
        self._pieces = found.pieces
        self._comm = found.pieces.comm
        # (pieces, m, m), with a 1 on the diagonal for each vector that a piece lacks.
        self._padding = np.eye(len(found.vectors)) * ~found.is_used[:, None]
        self._is_right_exact = False  # Whether A Z vanishes to rounding.
        self._is_left_exact = False  # Whether Aᵀ Z does.
        self._correction: _Correction | None = None

    def choose_pins(self, diagonal: Array) -> None:
        """Choose a pin for each vector in each piece, given the diagonal of the matrix.

        Only dofs where the vector has at least half of its largest size are eligible. The pin is
        the eligible dof with the largest diagonal entry. A tie goes to the highest global number.
        """
        pieces = self._pieces
        vectors = self.found.vectors.copy()
        num_dofs = vectors.shape[1]
        global_numbers = rank_offsets(self._comm, num_dofs)[self._comm.rank] + np.arange(num_dofs)
        # A dof that has no row in the matrix gets -1, and is never chosen.
        stiffnesses = np.pad(np.abs(diagonal), (0, num_dofs - len(diagonal)), constant_values=-1)

        for k in range(len(vectors)):
            sizes = np.abs(vectors[k]) * (stiffnesses >= 0)
            is_best = (sizes > 0) & (sizes >= pieces.largest(sizes) / 2)
            for merit in stiffnesses, global_numbers:
                is_best &= merit == pieces.largest(np.where(is_best, merit, -1.0))
            self.pins[k] = is_best

            # Gaussian elimination makes the later vectors vanish at this pin.
            at_pin = pieces.products(self.pins[k, None], vectors[k:])[:, 0]
            factors = scaled(at_pin[:, 1:], at_pin[:, :1])
            vectors[k + 1 :] -= factors[pieces.labels].T * vectors[k]

    def pin(self, diagonal: Array, product: Product) -> Array:
        """Choose the pins for a matrix, and return what Â adds to the matrix's diagonal.

        A pin adds its entry of `diagonal`. If that is zero, as for a pressure, the pin adds an
        estimate of the diagonal of the Schur complement, or else 1.
        """
        num_rows = len(diagonal)
        self.choose_pins(diagonal)
        is_pin = self.pins.sum(axis=0)[:num_rows]
        shift = is_pin * diagonal

        is_zero_pin = is_pin * (diagonal == 0)
        if reduce(self._comm, bool(is_zero_pin.any()), MPI.LOR):
            response = product(is_zero_pin, False) / np.where(diagonal == 0, np.inf, diagonal)
            shift -= is_zero_pin * product(response, False)
            shift += is_zero_pin * (shift == 0)

        self.shift[:num_rows] = shift
        self._is_right_exact = self._is_annihilated(product, num_rows, transposed=False)
        self._is_left_exact = self._is_annihilated(product, num_rows, transposed=True)
        self._correction = None
        return shift

    def pin_matrix(self, A: PETSc.Mat) -> Array:
        """Call `pin` for a PETSc matrix. The matrix itself is not changed."""
        return self.pin(A.getDiagonal().array_r.copy(), functools.partial(times, A))

    def pin_preconditioner(self, P: PETSc.Mat) -> Array:
        """The shift that pins a second matrix P at the same dofs. It comes from P's diagonal."""
        diagonal = P.getDiagonal().array_r
        return np.where(diagonal == 0, self.shift, self.pins.sum(axis=0) * diagonal)

    def transposed(self) -> "NullSpace":
        """The null space for solves with the transposed matrix, which has the same pins."""
        other = copy.copy(self)
        other._is_right_exact = self._is_left_exact
        other._is_left_exact = self._is_right_exact
        other._correction = None
        return other

    def solve(self, b: Array, first: _Solve, further: _Solve) -> Deflated:
        """Solve the singular system for a load.

        Args:
            b: The load.
            first: Applies Â⁻¹ to the load, once its means are removed.
            further: Applies Â⁻¹ to any further vectors that are needed.
        """
        means = self.means(b)
        u, further_means = self.unpin(first(b - self.load(means)), further)
        # Large terms may have cancelled in the means of u, so they are removed once more.
        return Deflated(u - self.levels(u), means + further_means)

    def unpin(self, y: Array, solve_pinned: _Solve) -> Deflated:
        """Turn y = Â⁻¹ b, for a load b of zero means, into the solution of the singular system.

        That solution is u = y - Â⁻¹ T λ + Â⁻¹ P D c, where c = Pᵀu are its values at the pins.
        """
        if self._correction is None:
            self._correction = self._make_correction(solve_pinned)
        matrix, tests, responses = self._correction
        coefficients = _solve_in_pieces(matrix, self._pieces.products(tests, y[None]))

        # The coefficients are c alone if λ is known to be zero, and otherwise λ followed by c.
        means = 0 * coefficients if self._is_left_exact else coefficients[:, : len(self.pins)]
        return Deflated(y + self._pieces.combine(coefficients, responses), means)

    def levels(self, u: Array, at_pins: bool = False) -> Array:
        """The combination of null vectors that has the same means as u.

        With `at_pins`, the combination has the same values as u at the pins instead.
        """
        tests = self.pins if at_pins else self.found.integrals
        Z = self.found.vectors
        weights = _solve_in_pieces(self._gram(tests, Z), self._pieces.products(tests, u[None]))
        return self._pieces.combine(weights, Z)

    def means(self, b: Array) -> Array:
        """The means of a load: the λ for which b - Tλ is orthogonal to the null vectors."""
        Z = self.found.vectors
        T = self.found.integrals
        return _solve_in_pieces(self._gram(Z, T), self._pieces.products(Z, b[None]))

    def load(self, means: Array) -> Array:
        """The load Tλ, which has the given means."""
        return self._pieces.combine(means, self.found.integrals)

    def warn_of_means(self, means: Array, b: Array, place: Callable[[Array], str]) -> None:
        """Warn if a mean that was removed from a load is large.

        Args:
            means: The means that were removed.
            b: The load, with whose size they are compared.
            place: Says in words where a vector is largest.
        """
        Z = self.found.vectors
        T = self.found.integrals
        if self.found.is_left:  # Count only the load's own means. The rest is discretisation error.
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

    def _is_annihilated(self, product: Product, num_rows: int, transposed: bool) -> bool:
        """Whether a matrix maps each null vector to zero, up to rounding.

        To find the size of the terms that cancel, the matrix is also applied to the vector with
        each entry multiplied by a random factor.
        """
        noise = np.random.default_rng(self._comm.rank).uniform(-1, 1, num_rows)
        for z in self.found.vectors[:, :num_rows]:
            local_defect = np.abs(product(z, transposed)).max(initial=0)
            local_size = np.abs(product(z * noise, transposed)).max(initial=0)
            defect, size = reduce(self._comm, [local_defect, local_size], MPI.MAX)
            if defect > _EXACT * size:
                return False
        return True

    def _make_correction(self, solve_pinned: _Solve) -> _Correction:
        """The small system for λ and c in `unpin`, from the equations Pᵀu = c and Tᵀu = 0."""
        P = self.pins
        T = self.found.integrals

        # N = Â⁻¹ P D spans the matrix's true null space, which advection and curved edges may move
        # away from Z.
        if self._is_right_exact:
            N = self.found.vectors
        else:
            N = np.array([solve_pinned(pin * self.shift) for pin in P])
        if self._is_left_exact:  # A load of zero means is then in the range of A, and λ = 0.
            return _Correction(-self._gram(T, N), tests=T, responses=N)

        S = np.array([solve_pinned(integrals) for integrals in T])  # S = Â⁻¹ T.
        identity = np.eye(len(P)) - self._padding
        drift = 0 * identity if self._is_right_exact else identity - self._pieces.products(P, N)
        at_pins = [self._gram(P, S), drift]
        of_means = [self._pieces.products(T, S), -self._gram(T, N)]
        matrix = np.block([at_pins, of_means])
        return _Correction(matrix, tests=np.vstack([P, T]), responses=np.vstack([-S, N]))

    def _gram(self, left: Array, right: Array) -> Array:
        """The inner products in each piece. A vector that a piece lacks gets a diagonal 1."""
        return self._pieces.products(left, right) + self._padding


def _solve_in_pieces(matrices: Array, right_sides: Array) -> Array:
    """The solutions (pieces, n) for matrices (pieces, n, n) and right sides (pieces, n, 1)."""
    try:
        return np.linalg.solve(matrices, right_sides)[:, :, 0]
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "the solution is not fixed by its means either. Check the problem for a missing "
            "condition or coefficient."
        ) from None
