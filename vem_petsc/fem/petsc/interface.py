"""The interface problem S x = g of some subdomains, and its Neumann-Neumann preconditioner.

S x is the jump in flux when every subdomain solves with the interface values x as Dirichlet
data. The preconditioner Σ Dᵢ (Sᵢ + Tᵢ)⁻¹ Dᵢ lets every subdomain solve with its share Dᵢ of a
jump as Robin data, and takes the weighted mean of the traces.
"""

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.petsc.decomposition import Decomposition, selection
from vem_petsc.fem.petsc.floating import FloatingPieces
from vem_petsc.fem.petsc.solver import Options
from vem_petsc.fem.petsc.subdomains import BlockSolver
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import PETSc

_ROBIN = 0.3  # Times the interface mass matrix, on the unit sphere with unit diffusion.
_ROBIN_AT_A_POINT = 0.01  # Times the diagonal, where subdomains meet without an edge.


def times(matrix: PETSc.Mat, x: Array, transposed: bool = False) -> Array:
    """A matrix, or its transpose, times a vector. Both arrays hold owned entries."""
    right, left = matrix.getAttr("work") or matrix.createVecs()
    matrix.setAttr("work", (right, left))
    source, target = (left, right) if transposed else (right, left)
    source.array[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(source, target)
    return target.array_r.copy()


class Interface:
    """The context of the Python Mat S and of its Python PC.

    Args:
        parts: The subdomains.
        broken: Their matrices, which `update` reads.
        options: The dictionary of the subdomains' solvers.
        prefix: Their prefix.

    Attributes:
        dofs: The owned dofs of the whole space that are on the interface.
        layout: How those are spread over the ranks.
    """

    def __init__(
        self, parts: Decomposition, broken: PETSc.Mat, options: Options, prefix: str
    ) -> None:
        self._parts, self._broken, self._options, self._prefix = parts, broken, options, prefix
        rows, size = parts.dofmap.index_map, parts.copies.local_size[1]
        self.dofs = np.flatnonzero(parts.is_shared[:size])
        self.layout = IndexMap(rows.comm, len(self.dofs))
        numbers = np.full(size, -1)
        numbers[self.dofs] = np.arange(*self.layout.local_range)
        columns = parts.copy_to_rows(numbers)
        self._is_shared, self._copies = columns >= 0, selection(rows, self.layout, columns)

    def update(self, strengths: Array, floating: FloatingPieces, symmetric: bool) -> Array:
        """Set the subdomains' solvers up for new matrices, and return the pin of the whole space.

        Args:
            strengths: How stiff each cell is, which decides its share of the interface.
            floating: The pieces to pin.
            symmetric: Whether the matrices are.
        """
        parts, diagonal = self._parts, self._broken.getDiagonal().array_r.copy()
        strength = parts.largest_nearby(strengths)
        strength = np.where(strength > 0, strength, np.abs(diagonal) + np.finfo(float).tiny)
        totals = times(self._copies, times(self._copies, strength, True))
        self._shares = np.divide(strength, totals, np.zeros_like(totals), where=self._is_shared)
        robin = _ROBIN * np.copysign(strength, diagonal) * parts.interface_mass()
        robin = np.where(robin == 0, _ROBIN_AT_A_POINT * diagonal, robin) * self._is_shared

        # Pinned by Σ Tᵢ, the constants of a floating piece are as well preconditioned as the
        # rest. A piece without an interface is pinned at a point, within its subdomain.
        pin, shift = np.zeros(parts.copies.local_size[1]), np.zeros_like(robin)
        self._floating = floating
        if floating.count:
            pin = times(parts.copies, robin, True) * (floating.labels < floating.count)
            self._pin, (self._pin_sums,) = pin[self.dofs], floating.sums(pin)
            is_alone, self._pin_sums = (
                self._pin_sums == 0,
                np.where(self._pin_sums, self._pin_sums, 1),
            )
            if is_alone.any():
                points = floating.point_pin(times(parts.copies, diagonal, True))
                points *= is_alone[floating.labels]
                pin, shift = pin + points, parts.copy_to_rows(points)

        settings = symmetric, self._options, self._prefix
        with collective(self.layout.comm):  # Groups fail as one, so they may communicate here.
            self._dirichlet = BlockSolver(parts, self._broken, shift, self._is_shared, *settings)
            nowhere = np.zeros_like(self._is_shared)
            self._robin = BlockSolver(parts, self._broken, shift + robin, nowhere, *settings)
        return pin

    @property
    def failure(self) -> str:
        """What went wrong on this rank's subdomains, if anything."""
        return self._dirichlet.failure or self._robin.failure

    def extend(self, x: Array, load: Array | float = 0.0) -> Array:
        """The broken solution that has the interface values `x`, under a broken load."""
        values = times(self._copies, x)
        residual = np.where(self._is_shared, 0.0, load - times(self._broken, values))
        return np.where(self._is_shared, values, self._dirichlet(residual))

    def flux(self, broken: Array) -> Array:
        """The sum over the subdomains of a broken function's discrete flux."""
        return times(self._copies, times(self._broken, broken), True)

    def join(self, broken: Array) -> Array:
        """The function of the whole space whose copies, all equal, are given."""
        return times(self._parts.copies, broken * np.where(self._is_shared, self._shares, 1), True)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this for y = S x."""
        jump = self.flux(self.extend(x.array_r))
        if self._floating.count:
            labels = self._floating.labels[self.dofs]
            (sums,) = self._floating.sums(self._pin * x.array_r, labels=labels)
            jump += self._pin * (sums / self._pin_sums)[labels]
        y.array[:] = jump

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this for the correction y of the interface values, given a jump x."""
        traces = self._robin(self._shares * times(self._copies, x.array_r))
        y.array[:] = times(self._copies, self._shares * traces, True)
