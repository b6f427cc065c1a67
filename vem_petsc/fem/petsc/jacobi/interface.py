"""The interface problem S x = g of some subdomains, and its Neumann-Neumann preconditioner.

S x is the jump in flux when every subdomain solves with the interface values x as Dirichlet
data. The preconditioner Σ Dᵢ (Sᵢ + Tᵢ)⁻¹ Dᵢ lets every subdomain solve with its share Dᵢ of a
jump as Robin data, and takes the weighted mean of the traces. `Balancing` adds a coarse level.
"""

from types import SimpleNamespace

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.jacobi.balancing import Balancing
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition, all_values, selection
from vem_petsc.fem.petsc.jacobi.richardson import Richardson
from vem_petsc.fem.petsc.jacobi.subdomains import BlockSolver
from vem_petsc.fem.petsc.solvers.callbacks import weakly
from vem_petsc.fem.petsc.solvers.null_space import NullSpace
from vem_petsc.fem.petsc.solvers.options import Settings
from vem_petsc.fem.petsc.solvers.residuals import times
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI, PETSc

# Both are relative to the diffusivity. They only have to keep the matrices regular, since the
# coarse level deals with the constants, and the weaker they are the less they disturb the rest.
_ROBIN = 0.1  # The sum of Tᵢ over a piece of a subdomain.
_PIN = 0.05

_CONTRAST = 30  # Cells that differ by less may belong to one zone.
_MAX_ZONES = 16  # On the interface of a piece. Each costs it and its neighbours a solve.


class Interface:
    """The action of the Python Mat S and of its Python PC.

    Args:
        parts: The subdomains.
        broken: Their matrices, which `update` reads.
        settings: The problem's options.

    Attributes:
        dofs: The owned dofs of the whole space that are on the interface.
        layout: How those are spread over the ranks.
        richardson: The state of the iteration, if it is Richardson's.
    """

    def __init__(self, parts: Decomposition, broken: PETSc.Mat, settings: Settings) -> None:
        self._parts, self._broken, self._settings = parts, broken, settings
        rows, size = parts.layout, parts.copies.local_size[1]
        self.dofs = np.flatnonzero(times(parts.copies, np.ones(rows.size_local), True) > 1)
        self.layout = IndexMap(rows.comm, len(self.dofs))
        numbers = np.full(size, -1)
        numbers[self.dofs] = np.arange(*self.layout.local_range)
        columns = parts.copy_to_rows(numbers)
        self._is_shared, self._copies = columns >= 0, selection(rows, self.layout, columns)
        self._originals = columns[self._is_shared]
        self.richardson: Richardson | None = None
        hierarchy = broken.getAttr("hierarchy")
        self._size = len(hierarchy.space.families)
        self._pieces = parts.pieces * self._size + hierarchy.components  # One for each component.

    def context(self) -> SimpleNamespace:
        """What PETSc calls. It does not keep the interface, and with it our matrices, alive."""
        methods = self.mult, self.apply, self.view
        return SimpleNamespace(**{method.__name__: weakly(method) for method in methods})

    def update(
        self, is_fixed: Array, strengths: Array, null_space: NullSpace | None, symmetric: bool
    ) -> None:
        """Set the solvers up for new matrices.

        Args:
            is_fixed: Whether each owned broken dof has a Dirichlet condition.
            strengths: How stiff each component is in each cell, which decides its shares.
            null_space: The modes to pin, if any.
            symmetric: Whether the matrices are.
        """
        parts, is_shared, comm = self._parts, self._is_shared, self.layout.comm
        diagonal = self._broken.getDiagonal().array_r.copy()
        strength = parts.largest_nearby(strengths)
        strength = np.where(strength > 0, strength, np.abs(diagonal) + np.finfo(float).tiny)
        self._shares = np.divide(
            strength, self._total(strength), np.ones_like(strength), where=is_shared
        )
        strength = np.copysign(strength, diagonal)

        self._shift = np.zeros_like(strength)
        if null_space is not None:
            pin = null_space.pin(_PIN * self.join(strength))
            self._shift = self._shares * times(parts.copies, pin)
        sizes = reduce(
            comm, np.bincount(self._pieces[is_shared], minlength=parts.num_pieces * self._size)
        )
        robin = _ROBIN * strength / np.maximum(sizes, 1)[self._pieces]
        if not symmetric:
            robin += self._upwinding(np.sign(diagonal))
        is_free = is_shared & ~is_fixed

        settings = symmetric, self._settings
        with collective(comm):  # Groups fail as one, so they may communicate here.
            self._dirichlet = BlockSolver(parts, self._broken, self._shift, is_shared, *settings)
            shift, nowhere = self._shift + robin * is_free, np.zeros_like(is_shared)
            self._robin = BlockSolver(parts, self._broken, shift, nowhere, *settings)
        pieces, zones = parts.pieces[is_shared], self._zones(strengths)[is_shared]
        shares = (self._shares * is_free)[is_shared]
        self._balancing = Balancing(
            self.layout, self._originals, pieces, zones, shares, self._own_fluxes
        )

    def check(self) -> None:
        """Raise `ConvergenceError` on every rank if a subdomain's solver has failed."""
        with collective(self.layout.comm):
            if failure := self._dirichlet.failure or self._robin.failure:
                raise ConvergenceError(failure)

    @property
    def tolerance(self) -> float:
        """The largest backward error that a subdomain's solver may leave."""
        own = max(solver.tolerance for solver in self._dirichlet.solvers.values())
        return float(reduce(self.layout.comm, own, MPI.MAX))

    def product(self, u: Array) -> Array:
        """The pinned matrix of the whole space times a function."""
        return times(self._parts.copies, self._pinned(times(self._parts.copies, u)), True)

    def extend(self, x: Array, load: Array | float = 0.0) -> Array:
        """The broken solution that has the interface values `x`, under a broken load."""
        return self._solve_inside(times(self._copies, x), load)

    def flux(self, broken: Array) -> Array:
        """The sum over the subdomains of a broken function's discrete flux."""
        return times(self._copies, self._pinned(broken), True)

    def join(self, broken: Array) -> Array:
        """The function of the whole space that is the weighted mean of its copies."""
        return times(self._parts.copies, self._shares * broken, True)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this for y = S x."""
        state, values = self.richardson, x.array_r
        y.array[:] = state.product(self._jump, values) if state else self._jump(values)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this for the correction y of the interface values, given a jump x."""
        correction = self._balancing(x.array_r, self._mean_trace)
        y.array[:] = self.richardson.step(x.array_r, correction) if self.richardson else correction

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

    def _jump(self, x: Array) -> Array:
        return self.flux(self.extend(x))

    def _mean_trace(self, jump: Array) -> Array:
        traces = self._robin(self._shares * times(self._copies, jump))
        return times(self._copies, self._shares * traces, True)

    def _solve_inside(self, values: Array, load: Array | float = 0.0) -> Array:
        residual = np.where(self._is_shared, 0.0, load - times(self._broken, values))
        return np.where(self._is_shared, values, self._dirichlet(residual))

    def _own_fluxes(self, traces: Array) -> Array:
        """Sᵢ times each subdomain's own values on the interface."""
        values = np.zeros(len(self._is_shared))
        values[self._is_shared] = traces
        return self._pinned(self._solve_inside(values))[self._is_shared]

    def _pinned(self, broken: Array) -> Array:
        return times(self._broken, broken) + self._shift * broken

    def _total(self, broken: Array) -> Array:
        """For each copy of an interface dof, the sum over all its copies."""
        return times(self._copies, times(self._copies, broken, True))

    def _zones(self, strengths: Array) -> Array:
        """Split the pieces where the coefficient jumps: each stiff zone floats on its own."""
        parts, comm = self._parts, self.layout.comm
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
        even, odd = (columns + rows) / 2, np.abs(columns - rows) / 2
        return np.clip(self._shares * self._total(even) - even, -odd, odd) + signs * odd
