"""The system of some subdomains, glued at their interface, and the sweep that preconditions it.

In a sweep every subdomain solves with its share of the residual as Robin data, and then with the
weighted mean of the traces as Dirichlet data. `Balancing` adds a coarse level. If those solves are
exact, the residual stays on the interface, where it is the jump in flux, and this is the
Neumann-Neumann method. If they are rough, the next sweep makes up for what they leave inside.
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.assembly.sparse.sparsity import selection
from vem_petsc.fem.petsc.backward_error import times
from vem_petsc.fem.petsc.callbacks import weakly
from vem_petsc.fem.petsc.jacobi.balancing import Balancing
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition, all_values
from vem_petsc.fem.petsc.jacobi.richardson import Richardson
from vem_petsc.fem.petsc.jacobi.subdomains import BlockSolver, blocks_of
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

# Both are relative to the diffusivity. They only have to keep the matrices regular, since the
# coarse level deals with the constants, and the weaker they are the less they disturb the rest.
_ROBIN = 0.1  # The sum of the Robin coefficients over a piece of a subdomain.
_PIN = 0.05  # What a pin of the null space adds to the diagonal.

# The residuals, relative to their loads, that rough solves leave.
_START = 0.1
_SWEEP = 0.01
_INSIDE = 0.003
_COARSE = 0.001

_CONTRAST = 30  # Cells whose coefficients differ by a smaller factor may belong to one zone.
_MAX_ZONES = 16  # On the interface of a piece. Each costs it and its neighbours a solve.


class Interface:
    """The action of the Python Mat and of its Python PC.

    A rank's *glued* dofs are those of the interface that it owns, and then those inside its
    subdomains. So only the former are ever sent.

    Args:
        parts: The subdomains.
        broken: Their matrices, which `update` reads.
        broken_layout: What the rows of those are.
        settings: The problem's options.

    Attributes:
        layout: How the glued dofs are spread over the ranks.
        is_empty: Whether there is no interface.
        is_rough: Whether the subdomains' solves need be no more accurate than a sweep is.
        richardson: The state of the iteration, if it is Richardson's.
        weights: The factors of the glued equations, which a Krylov method compares.
    """

    def __init__(
        self,
        parts: Decomposition,
        broken: PETSc.Mat,
        broken_layout: RowLayout,
        settings: ProblemOptions,
    ) -> None:
        self._broken_layout = broken_layout
        self._parts = parts
        self._broken = broken
        self._settings = settings
        rows = parts.layout
        size = parts.copies.local_size[1]
        is_cut = times(parts.copies, np.ones(rows.size_local), True) > 1
        self._is_shared = parts.copy_to_rows(is_cut)
        count = np.count_nonzero(is_cut)
        self.layout = IndexMap(rows.comm, int(count + np.count_nonzero(~self._is_shared)))
        self.is_empty = not reduce(rows.comm, count)
        self.is_rough = False
        glued = np.arange(*self.layout.local_range)
        numbers = np.full(size, -1)
        numbers[is_cut] = glued[:count]
        columns = parts.copy_to_rows(numbers)
        columns[~self._is_shared] = glued[count:]
        self._copies = selection(rows.comm, columns, self.layout.size_local)
        self._originals = columns[self._is_shared]
        self.richardson: Richardson | None = None
        self.weights: Array | float = 1.0
        self._size = len(broken_layout.space.families)
        # Each component has pieces of its own.
        self._pieces = parts.pieces * self._size + broken_layout.components

    def context(self) -> SimpleNamespace:
        """What PETSc calls. It does not keep the interface, and with it our matrices, alive."""
        methods = self.mult, self.apply, self.view
        return SimpleNamespace(**{method.__name__: weakly(method) for method in methods})

    def update(
        self,
        is_fixed: Array,
        strengths: Array,
        pin: Callable[[Array], Array] | None,
        factors: Array | None,
    ) -> None:
        """Set the solvers up for new matrices.

        Args:
            is_fixed: Whether each owned broken dof has a Dirichlet condition.
            strengths: How stiff each component is in each cell, which decides its shares.
            pin: If there are modes to pin, `NullSpace.pin`.
            factors: Unless the matrices are symmetric, what brings each component's rows nearest.
        """
        symmetric = factors is None
        parts = self._parts
        is_shared = self._is_shared
        comm = self.layout.comm
        diagonal = self._broken.getDiagonal().array_r.copy()
        strength = parts.largest_nearby(strengths)
        strength = np.where(strength > 0, strength, np.abs(diagonal) + np.finfo(float).tiny)
        self._shares = np.divide(
            strength, self._total(strength), np.ones_like(strength), where=is_shared
        )
        strength = np.copysign(strength, diagonal)

        self._shift = np.zeros_like(strength)
        if pin is not None:
            self._shift = self._shares * times(parts.copies, pin(_PIN * self.join(strength)))
        sizes = reduce(
            comm, np.bincount(self._pieces[is_shared], minlength=parts.num_pieces * self._size)
        )
        robin = _ROBIN * strength / np.maximum(sizes, 1)[self._pieces]
        if not symmetric:
            robin += self._upwinding(np.sign(diagonal))
        is_free = is_shared & ~is_fixed
        self._is_fixed = is_fixed

        self._broken_layout.rows  # noqa: B018  # All ranks find these together.
        with collective(comm):  # Groups fail as one, so they may communicate here.
            blocks = blocks_of(parts, self._broken, self._broken_layout, ~is_fixed, symmetric)
            self._dirichlet = BlockSolver(parts, blocks, self._shift, self._settings, is_shared)
            self._robin = BlockSolver(parts, blocks, self._shift + robin * is_free, self._settings)
        zones = self._zones(strengths)[is_shared]
        shares = (self._shares * is_free)[is_shared]
        on_interface = is_shared, self._originals, zones, shares
        of_rows = 1.0 if factors is None else factors[self._broken_layout.components]
        self._balancing = Balancing(
            self.layout, *on_interface, parts.pieces, self._extend, self._pinned, of_rows
        )

    def check(self) -> None:
        """Raise `ConvergenceError` on every rank if a subdomain's solver has failed."""
        with collective(self.layout.comm):
            if failure := self._dirichlet.failure or self._robin.failure:
                raise ConvergenceError(failure)

    @property
    def tolerance(self) -> float:
        """The largest backward error that a subdomain's solver may leave."""
        return float(reduce(self.layout.comm, self._dirichlet.tolerance, MPI.MAX))

    def product(self, u: Array) -> Array:
        """The pinned matrix of the whole space times a function."""
        return times(self._parts.copies, self._pinned(times(self._parts.copies, u)), True)

    def start(self, b: Array, guess: Array | None) -> tuple[Array, Array]:
        """Solve in each subdomain for the whole space's load, with a guess or 0 on the interface.

        Returns:
            The broken solution, and its glued residual.
        """
        load = self._shares * times(self._parts.copies, b)
        start = np.zeros_like(load) if guess is None else times(self._parts.copies, guess)
        broken = self._solve_inside(start, load, _START * load)
        return broken, times(self._copies, load - self._pinned(broken), True)

    def copied(self, glued: Array) -> Array:
        """A glued function as a broken one."""
        return times(self._copies, glued)

    def join(self, broken: Array) -> Array:
        """The function of the whole space that is the weighted mean of its copies."""
        return times(self._parts.copies, self._shares * broken, True)

    def weigh(self, sizes: Array) -> None:
        """Let the components' equations count alike, given the size of each one's terms."""
        sizes = np.where(
            sizes > 0, sizes, sizes.max() or 1.0
        )  # A component may be fixed throughout.
        of_copies = sizes.max() / sizes[self._broken_layout.components]
        self.weights = times(self._copies, self._shares * of_copies, True)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this for y = A x."""
        state = self.richardson
        values = x.array_r
        product = state.product(self._glued, values) if state else self._glued(values)
        y.array[:] = self.weights * product

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this for the correction y, given a residual x."""
        residual = x.array_r / self.weights
        broken = self._balancing(self._shares * self.copied(residual), self._sweep)
        correction = times(self._copies, self._shares * broken, True)
        y.array[:] = self.richardson.step(residual, correction) if self.richardson else correction

    def view(self, owner: PETSc.Mat | PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc calls this for -ksp_view."""
        if not isinstance(owner, PETSc.PC) or viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        own = viewer.getSubViewer(self._parts.comm)
        for number in self._parts.blocks:
            for name, block in (("Dirichlet", self._dirichlet), ("Robin", self._robin)):
                own.printfASCII(f"Subdomain {number}, with {name} data:\n")
                block.solvers[number].ksp.view(own)
        viewer.restoreSubViewer(own)

    def _glued(self, x: Array) -> Array:
        return times(self._copies, self._pinned(self.copied(x)), True)

    def _sweep(self, residual: Array) -> Array:
        load = self._shares * self._total(residual)
        apart = self._robin(load, _SWEEP * load if self.is_rough else None)
        return self._solve_inside(self._total(self._shares * apart), load, _INSIDE * load)

    def _extend(self, values: Array) -> Array:
        """Extend values on the interface into the subdomains, by solves without a load.

        Those start from the mean of the values in each piece, which is often nearly the answer.
        """
        pieces = self._pieces[self._is_shared]
        count = self._parts.num_pieces * self._size
        sums = [
            np.bincount(pieces, weights, count) + 0.0 for weights in (values[self._is_shared], None)
        ]
        totals, sizes = reduce(self.layout.comm, sums)
        guess = np.where(
            self._is_shared, values, (totals / sizes.clip(1))[self._pieces] * ~self._is_fixed
        )
        return self._solve_inside(guess, 0.0, _COARSE * self._pinned(values) * ~self._is_shared)

    def _solve_inside(self, guess: Array, load: Array | float, accuracy: Array) -> Array:
        """The broken solution that has the values of a guess on the interface."""
        residual = np.where(self._is_shared, 0.0, load - self._pinned(guess))
        change = self._dirichlet(residual, accuracy if self.is_rough else None)
        return np.where(self._is_shared, guess, guess + change)

    def _pinned(self, broken: Array) -> Array:
        return times(self._broken, broken) + self._shift * broken

    def _total(self, broken: Array) -> Array:
        """For each copy of a dof, the sum over all its copies."""
        return times(self._copies, times(self._copies, broken, True))

    def _zones(self, strengths: Array) -> Array:
        """Split the pieces where the coefficient jumps: each stiff zone floats on its own."""
        parts = self._parts
        comm = self.layout.comm
        positive = np.maximum(strengths, np.finfo(float).tiny)
        top = reduce(comm, positive.max(axis=1, keepdims=True, initial=0), MPI.MAX)
        levels = np.floor((np.log(top) - np.log(positive)) / np.log(_CONTRAST)).astype(np.int64)
        lowest = reduce(comm, int(levels.max(initial=0)), MPI.MAX)
        if lowest == 0:
            return self._pieces
        count, zones = parts.connected(lowest - levels)
        pairs = all_values(comm, (self._pieces * count + zones)[self._is_shared])
        total = parts.num_pieces * self._size
        is_split = np.bincount(pairs // count, minlength=total) <= _MAX_ZONES
        return np.where(is_split[self._pieces], total + zones, self._pieces)

    def _upwinding(self, signs: Array) -> Array:
        """The Robin term |w·n| where a flow w enters a subdomain, which keeps it coercive.

        Advection adds ±½ ∮ w·n u v to the symmetric part of a subdomain's matrix, and the
        opposite to its neighbour's. Row and column sums reveal that term; ½ |w·n| takes its place.
        """
        masks = [self._pieces % self._size == component for component in range(self._size)]
        rows, columns = (
            np.sum([mask * times(self._broken, mask, transposed) for mask in masks], axis=0)
            for transposed in (False, True)
        )
        even = (columns + rows) / 2
        odd = np.abs(columns - rows) / 2
        return np.clip(self._shares * self._total(even) - even, -odd, odd) + signs * odd
