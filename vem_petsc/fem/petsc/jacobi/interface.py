"""The system of some subdomains, glued at their interface, and the sweep that preconditions it.

In a sweep, every subdomain first solves with its share of the residual as Robin data. It then
solves with the weighted mean of the traces as Dirichlet data. `Balancing` adds a coarse level.

If the subdomain solves are exact, the residual stays on the interface, where it is the jump in the
flux, and this is the Neumann-Neumann method. If the solves are inexact, the next sweep corrects the
residual that they leave inside the subdomains.

Vectors come in three numberings:

- *Whole*: the dofs of the problem's space.
- *Broken*: each subdomain has its own copy of the interface dofs; see `decomposition`.
- *Glued*: the same dofs as the whole space, but a dof inside a subdomain lies on the rank of its
  broken copy. So only interface values are ever sent. The Krylov method works on glued vectors.
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.assembly.sparse.sparsity import selection
from vem_petsc.fem.petsc.backward_error import times
from vem_petsc.fem.petsc.callbacks import weakly
from vem_petsc.fem.petsc.jacobi.balancing import Balancing, InterfaceCopies
from vem_petsc.fem.petsc.jacobi.decomposition import Decomposition, all_values
from vem_petsc.fem.petsc.jacobi.richardson import Richardson
from vem_petsc.fem.petsc.jacobi.subdomains import SubdomainSolver, subdomain_systems
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

# The Robin term and the pins are relative to the diffusivity. They only have to keep the matrices
# nonsingular, since the coarse level deals with the constants. The weaker they are, the less they
# disturb the rest.
_ROBIN = 0.1  # The sum of the Robin coefficients over a connected piece of a subdomain.
_PIN = 0.05  # What a pin of the null space adds to the diagonal.

# The residuals that inexact subdomain solves may leave, relative to their loads.
_START_RTOL = 0.1  # In the Dirichlet solve before the first sweep.
_ROBIN_RTOL = 0.03  # In the Robin solve of a sweep.
_DIRICHLET_RTOL = 0.01  # In the Dirichlet solve of a sweep.
_COARSE_RTOL = 0.001  # In the solves that extend the coarse basis.

_CONTRAST = 30  # Cells whose coefficients differ by a smaller factor may belong to one zone.
# The most zones (see `balancing`) on the interface of one piece. Each zone costs one solve in the
# piece, and one in each of its neighbours.
_MAX_ZONES = 16


class Interface:
    """The glued matrix and its preconditioner, as the context of a Python Mat and a Python PC.

    Args:
        parts: The subdomains.
        broken: The block diagonal matrix of the subdomains, which `update` reads.
        broken_layout: The component and the node of each row of that matrix.
        options: The problem's options.

    Attributes:
        layout: How the glued dofs are spread over the ranks. Each rank has first the interface dofs
            that it owns, and then the dofs inside its subdomains.
        is_empty: Whether there is no interface.
        is_rough: Whether the subdomain solves may be inexact.
        richardson: The state of the iteration, if the method is Richardson's.
        weights: A factor for each glued equation, by which the Krylov method weighs the residual.
    """

    def __init__(
        self,
        parts: Decomposition,
        broken: PETSc.Mat,
        broken_layout: RowLayout,
        options: ProblemOptions,
    ) -> None:
        self.is_rough = False
        self.richardson: Richardson | None = None
        self.weights: Array | float = 1.0
        self._parts = parts
        self._broken = broken
        self._broken_layout = broken_layout
        self._options = options
        comm = parts.layout.comm

        # A dof is on the interface if it has several copies.
        num_copies = times(parts.copies, np.ones(parts.layout.size_local), transposed=True)
        is_on_interface = num_copies > 1
        self._is_shared = parts.copy_to_rows(is_on_interface)
        num_on_interface = np.count_nonzero(is_on_interface)
        num_inside = np.count_nonzero(~self._is_shared)
        self.layout = IndexMap(comm, int(num_on_interface + num_inside))
        self.is_empty = not reduce(comm, num_on_interface)

        # Find the glued dof of each broken dof.
        glued_dofs = np.arange(*self.layout.local_range)
        glued_of_whole = np.full(len(is_on_interface), -1)
        glued_of_whole[is_on_interface] = glued_dofs[:num_on_interface]
        glued_of_broken = parts.copy_to_rows(glued_of_whole)
        glued_of_broken[~self._is_shared] = glued_dofs[num_on_interface:]
        self._glued_to_broken = selection(comm, glued_of_broken, self.layout.size_local)
        self._glued_of_shared = glued_of_broken[self._is_shared]

        # Here each component of a piece counts as a piece of its own.
        num_components = len(broken_layout.space.families)
        self._pieces = parts.pieces * num_components + broken_layout.components
        self._num_pieces = parts.num_pieces * num_components

    def context(self) -> SimpleNamespace:
        """The callbacks for PETSc, which do not keep the interface and its matrices alive."""
        return SimpleNamespace(
            mult=weakly(self.mult), apply=weakly(self.apply), view=weakly(self.view)
        )

    def update(
        self,
        is_fixed: Array,
        strengths: Array,
        pin: Callable[[Array], Array] | None,
        factors: Array | None,
    ) -> None:
        """Set up the subdomains' solvers and the coarse level for a new broken matrix.

        Args:
            is_fixed: Whether each owned broken dof has a Dirichlet condition.
            strengths: (components, cells), how stiff each component is in each cell.
            pin: `NullSpace.pin`, if there is a null space.
            factors: For each component's rows, the factor from `RowSizes.symmetrizing_factors`.
                None means that the matrix is symmetric.
        """
        parts = self._parts
        is_shared = self._is_shared
        is_symmetric = factors is None
        self._is_fixed = is_fixed

        # The copies of a dof get shares that add up to 1, in proportion to their stiffness.
        diagonal = self._broken.getDiagonal().array_r.copy()
        stiffness = parts.largest_nearby(strengths)
        stiffness = np.where(stiffness > 0, stiffness, np.abs(diagonal) + np.finfo(float).tiny)
        total = self._sum_over_copies(stiffness)
        self._shares = np.divide(stiffness, total, out=np.ones_like(stiffness), where=is_shared)
        stiffness = np.copysign(stiffness, diagonal)

        self._shift = np.zeros_like(stiffness)
        if pin is not None:
            self._shift = self._shares * times(parts.copies, pin(_PIN * self.join(stiffness)))

        robin = self._weak_robin_term(stiffness)
        if not is_symmetric:
            robin += self._inflow_robin_term(np.sign(diagonal))
        is_free_on_interface = is_shared & ~is_fixed
        self._create_solvers(robin * is_free_on_interface, is_symmetric)

        copies = InterfaceCopies(
            is_shared,
            glued_dofs=self._glued_of_shared,
            zones=self._zones(strengths)[is_shared],
            shares=(self._shares * is_free_on_interface)[is_shared],
        )
        row_factors = 1.0 if factors is None else factors[self._broken_layout.components]
        self._balancing = Balancing(
            self.layout, copies, parts.pieces, self._extend, self._broken_product, row_factors
        )

    def check(self) -> None:
        """Raise `ConvergenceError` on every rank if a subdomain's solver has failed."""
        with collective(self.layout.comm):
            failure = self._dirichlet.failure or self._robin.failure
            if failure:
                raise ConvergenceError(failure)

    @property
    def tolerance(self) -> float:
        """The largest backward error that the user lets a subdomain's solver leave. Collective."""
        return float(reduce(self.layout.comm, self._dirichlet.tolerance, MPI.MAX))

    def product(self, u: Array) -> Array:
        """The pinned matrix of the whole space times a whole vector."""
        copies = self._parts.copies
        return times(copies, self._broken_product(times(copies, u)), transposed=True)

    def start(self, b: Array, guess: Array | None) -> tuple[Array, Array]:
        """Solve in each subdomain, with the values of `guess`, or else 0, on the interface.

        Both b and `guess` are whole vectors.

        Returns:
            The broken solution, and its glued residual.
        """
        load = self._shares * times(self._parts.copies, b)
        start = np.zeros_like(load) if guess is None else times(self._parts.copies, guess)
        broken = self._solve_inside(start, load, _START_RTOL * load)
        return broken, self._glue(load - self._broken_product(broken))

    def copied(self, glued: Array) -> Array:
        """The broken vector whose copies have the values of a glued vector."""
        return times(self._glued_to_broken, glued)

    def join(self, broken: Array) -> Array:
        """The whole vector in which each dof has the weighted mean of its copies."""
        return times(self._parts.copies, self._shares * broken, transposed=True)

    def weigh(self, sizes: Array) -> None:
        """Set `weights` so that all components count alike. `sizes` has each one's row size."""
        # A component that is fixed everywhere has the size 0.
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        broken_weights = sizes.max() / sizes[self._broken_layout.components]
        self.weights = self._glue(self._shares * broken_weights)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this method for y = A x."""
        if self.richardson is None:
            product = self._glued_product(x.array_r)
        else:
            product = self.richardson.product(self._glued_product, x.array_r)
        y.array[:] = self.weights * product

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this method for one sweep, which turns a residual x into a correction y."""
        residual = x.array_r / self.weights
        broken = self._balancing(self._shares * self.copied(residual), self._sweep)
        correction = self._glue(self._shares * broken)
        if self.richardson is not None:
            correction = self.richardson.step(residual, correction)
        y.array[:] = correction

    def view(self, owner: PETSc.Mat | PETSc.PC, viewer: PETSc.Viewer) -> None:
        """PETSc calls this method for -ksp_view. The PC shows the subdomains' solvers."""
        if not isinstance(owner, PETSc.PC) or viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        group_viewer = viewer.getSubViewer(self._parts.comm)
        for number in self._parts.blocks:
            for name, solver in (("Dirichlet", self._dirichlet), ("Robin", self._robin)):
                group_viewer.printfASCII(f"Subdomain {number}, with {name} data:\n")
                solver.solvers[number].ksp.view(group_viewer)
        viewer.restoreSubViewer(group_viewer)

    def _create_solvers(self, robin: Array, is_symmetric: bool) -> None:
        """Make the Dirichlet and the Robin solver of each subdomain, given the Robin diagonal."""
        parts = self._parts
        layout = self._broken_layout
        options = self._options
        # The first use of the rows is collective on all ranks, so it must come before the block.
        _ = layout.rows

        # The ranks of a group fail together, so they may communicate within this block.
        with collective(self.layout.comm):
            systems = subdomain_systems(parts, self._broken, layout, ~self._is_fixed, is_symmetric)
            # The Dirichlet solver copies the matrices, before the Robin solver changes them.
            self._dirichlet = SubdomainSolver(parts, systems, self._shift, options, self._is_shared)
            self._robin = SubdomainSolver(parts, systems, self._shift + robin, options)

    def _sweep(self, residual: Array) -> Array:
        """The broken correction for a broken residual: a Robin solve, then a Dirichlet solve."""
        load = self._shares * self._sum_over_copies(residual)
        discontinuous = self._robin(load, _ROBIN_RTOL * load if self.is_rough else None)
        averaged = self._sum_over_copies(self._shares * discontinuous)
        return self._solve_inside(averaged, load, _DIRICHLET_RTOL * load)

    def _extend(self, values: Array) -> Array:
        """Extend values on the interface into the subdomains, by solves without a load.

        The solves start from each piece's mean of the values, which is often nearly the answer.
        """
        is_shared = self._is_shared
        pieces = self._pieces[is_shared]
        local_totals = np.bincount(pieces, values[is_shared], self._num_pieces)
        local_counts = np.bincount(pieces, minlength=self._num_pieces)
        totals, counts = reduce(self.layout.comm, np.array([local_totals, local_counts], float))
        means = totals / counts.clip(1)

        guess = np.where(is_shared, values, means[self._pieces] * ~self._is_fixed)
        accuracy = _COARSE_RTOL * self._broken_product(values) * ~is_shared
        return self._solve_inside(guess, 0.0, accuracy)

    def _solve_inside(self, guess: Array, load: Array | float, accuracy: Array) -> Array:
        """The broken solution for a load, with the values of a guess on the interface.

        An inexact solve may leave a residual with the norm of `accuracy` in each subdomain.
        """
        residual = np.where(self._is_shared, 0.0, load - self._broken_product(guess))
        change = self._dirichlet(residual, accuracy if self.is_rough else None)
        return np.where(self._is_shared, guess, guess + change)

    def _broken_product(self, broken: Array) -> Array:
        """The subdomains' matrices, with the pins of any null space, times a broken vector."""
        return times(self._broken, broken) + self._shift * broken

    def _glued_product(self, glued: Array) -> Array:
        return self._glue(self._broken_product(self.copied(glued)))

    def _glue(self, broken: Array) -> Array:
        """The glued vector in which each dof has the sum of its copies."""
        return times(self._glued_to_broken, broken, transposed=True)

    def _sum_over_copies(self, broken: Array) -> Array:
        """The broken vector in which each copy of a dof has the sum of all the dof's copies."""
        return self.copied(self._glue(broken))

    def _zones(self, strengths: Array) -> Array:
        """The zone of each broken dof. A piece is split into zones where its coefficient jumps.

        A stiff zone in soft surroundings can shift almost freely, and so needs its own coarse
        unknown.
        """
        comm = self.layout.comm
        positive = np.maximum(strengths, np.finfo(float).tiny)
        stiffest = reduce(comm, positive.max(axis=1, keepdims=True, initial=0), MPI.MAX)
        # The number of factors of _CONTRAST by which each cell is softer than the stiffest.
        depths = (np.log(stiffest) - np.log(positive)) / np.log(_CONTRAST)
        depths = np.floor(depths).astype(np.int64)
        max_depth = reduce(comm, int(depths.max(initial=0)), MPI.MAX)
        if max_depth == 0:
            return self._pieces

        # Count the zones on the interface of each piece. A piece with too many stays one zone.
        num_zones, zones = self._parts.connected(max_depth - depths)
        pairs = all_values(comm, (self._pieces * num_zones + zones)[self._is_shared])
        zones_per_piece = np.bincount(pairs // num_zones, minlength=self._num_pieces)
        is_split = zones_per_piece <= _MAX_ZONES
        return np.where(is_split[self._pieces], self._num_pieces + zones, self._pieces)

    def _weak_robin_term(self, stiffness: Array) -> Array:
        """The Robin coefficients that keep the matrix of a floating piece nonsingular."""
        local_counts = np.bincount(self._pieces[self._is_shared], minlength=self._num_pieces)
        interface_sizes = reduce(self.layout.comm, local_counts)
        return _ROBIN * stiffness / np.maximum(interface_sizes, 1)[self._pieces]

    def _inflow_robin_term(self, signs: Array) -> Array:
        """The Robin term |w·n| where a flow w enters a subdomain, which keeps its matrix coercive.

        Advection adds ±½ ∮ w·n u v to the symmetric part of a subdomain's matrix, and the opposite
        to that of its neighbour. The row and column sums reveal that term. The result cancels the
        term, and puts ½ |w·n| in its place, with the `signs` of the matrix's diagonal.
        """
        row_sums = self._sums_within_components(transposed=False)
        column_sums = self._sums_within_components(transposed=True)
        symmetric_part = (column_sums + row_sums) / 2
        half_flow = np.abs(column_sums - row_sums) / 2
        cancellation = self._shares * self._sum_over_copies(symmetric_part) - symmetric_part
        return np.clip(cancellation, -half_flow, half_flow) + signs * half_flow

    def _sums_within_components(self, transposed: bool) -> Array:
        """The sum of each row, or column, of the broken matrix within its own component's block."""
        layout = self._broken_layout
        masks = [layout.components == c for c in range(len(layout.space.families))]
        return np.sum([mask * times(self._broken, mask, transposed) for mask in masks], axis=0)
