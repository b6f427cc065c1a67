"""The part v - Πv of a virtual function that its projection misses, and forms in its dofs.

Those dofs are R v, with R = I - DΠ. Since D has few columns, R is applied through its factors:
forming RᵀSR from R would cost the cube of a cell's number of sides.
"""

from dataclasses import dataclass

from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import add_product, apply, gram, product, transpose
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class Remainder:
    """R, for a stabilisation RᵀSR whose diagonal matrix S holds the weights.

    Attributes:
        basis_dofs: D (dofs, polynomials).
        projector: Π (polynomials, dofs).
    """

    basis_dofs: Array
    projector: Array

    def of(self, dofs: Array) -> Array:
        """The dofs of v - Πv."""
        return dofs - apply(self.basis_dofs, apply(self.projector, dofs))

    def add_form(self, matrix: Array, weights: Array, symmetric: bool) -> None:
        """Add RᵀSR = S - SDΠ + Πᵀ(DᵀSDΠ - DᵀS), perhaps only to the upper triangle."""
        dofs = self.basis_dofs
        projector = self.projector
        diagonal = linalg.diagonal(matrix)
        weighted = dofs * -weights[:, :, None]
        diagonal += weights[..., : matrix.shape[-1]]
        add_product(matrix, weighted, projector, symmetric)
        add_product(transpose(weighted), gram(transpose(dofs), weights), projector)
        add_product(matrix, transpose(projector), transpose(weighted), symmetric)

    def action(self, weights: Array, dofs: Array) -> Array:
        """RᵀSR times a function's dofs."""
        forces = weights * self.of(dofs)
        return forces - apply(transpose(self.projector), apply(transpose(self.basis_dofs), forces))

    def add_derivative(self, matrix: Array, changes: Array, dofs: Array, unknown: Array) -> None:
        """Add the derivative of that action through the weights.

        The projector `unknown` takes the unknown's dofs to the coefficients of a polynomial.
        `changes` (dofs, polynomials) holds the weights' derivatives by those coefficients, and is
        overwritten.
        """
        changes *= self.of(dofs)[:, :, None]
        moments = product(transpose(self.basis_dofs), changes)
        linalg.subtract_product(changes, transpose(self.projector), moments)
        add_product(matrix, changes, unknown)
