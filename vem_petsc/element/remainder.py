"""The remainder v - Πv of a virtual function v after projection, and its stabilisation.

The dofs of the remainder are R v, with R = I - DΠ. Here Π gives the coefficients of the projection,
and D holds the dofs of the basis polynomials. Since D has few columns, R is applied through those
factors. Forming RᵀSR from R itself would cost the cube of a cell's number of sides.
"""

from dataclasses import dataclass

from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import add_product, apply, gram, product, transpose
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class Remainder:
    """R = I - DΠ in factored form. The stabilisation is RᵀSR, with the weights on S's diagonal.

    Attributes:
        basis_dofs: D (dofs, polynomials).
        projector: Π (polynomials, dofs).
    """

    basis_dofs: Array
    projector: Array

    def of(self, dofs: Array) -> Array:
        """The dofs of v - Πv, given the dofs of v."""
        return dofs - apply(self.basis_dofs, apply(self.projector, dofs))

    def add_form(self, matrix: Array, weights: Array, symmetric: bool) -> None:
        """Add RᵀSR = S - SDΠ + Πᵀ(DᵀSDΠ - DᵀS) to a matrix.

        If `symmetric`, only the upper triangle need be complete.
        """
        basis_dofs = self.basis_dofs
        projector = self.projector
        work = basis_dofs * -weights[:, :, None]  # -SD

        diagonal = linalg.diagonal(matrix)
        diagonal += weights[..., : matrix.shape[-1]]  # Large matrices may have fewer lanes.
        add_product(matrix, work, projector, symmetric)

        bracket = transpose(work)  # -DᵀS, which the next line completes in place.
        add_product(bracket, gram(transpose(basis_dofs), weights), projector)
        add_product(matrix, transpose(projector), bracket, symmetric)

    def action(self, weights: Array, dofs: Array) -> Array:
        """RᵀSR times a function's dofs."""
        weighted = weights * self.of(dofs)
        moments = apply(transpose(self.basis_dofs), weighted)
        return weighted - apply(transpose(self.projector), moments)

    def add_derivative(
        self, matrix: Array, weight_slopes: Array, dofs: Array, unknown_projector: Array
    ) -> None:
        """Add to a matrix the part of the derivative of `action` that comes from the weights.

        Args:
            matrix: The Jacobian (dofs, the unknown's dofs).
            weight_slopes: The derivatives (dofs, polynomials) of the weights by the coefficients of
                a projection of the unknown. This array is overwritten.
            dofs: The dofs of the function that is stabilised.
            unknown_projector: The matrix that gives those coefficients from the unknown's dofs.
        """
        weight_slopes *= self.of(dofs)[:, :, None]

        # Multiply by Rᵀ = I - ΠᵀDᵀ, in place.
        moments = product(transpose(self.basis_dofs), weight_slopes)
        linalg.subtract_product(weight_slopes, transpose(self.projector), moments)
        add_product(matrix, weight_slopes, unknown_projector)
