"""Names for what a form may read of a function: its value, its derivatives, or its flux."""

Derivative = tuple[int, ...]
"""A tuple (i, j), which means the derivative ∂₁ⁱ∂₂ʲ of the value by the chart coordinates.

A tuple (i, j, n) means the same derivative of another *quantity*, such as a component of a flux.
The constants below give each quantity its number n.
"""

VALUE: Derivative = (0, 0)
GRADIENT: tuple[Derivative, Derivative] = ((1, 0), (0, 1))

ALONG_SIDE: Derivative = (0, 0, 1)
"""On a side, the derivative of a scalar by the side's parameter."""

FLUX: tuple[Derivative, Derivative] = ((0, 0, 2), (0, 0, 3))
"""The components of the plane field û, which the Piola map takes to the tangent vector J û / ρ."""

DIVERGENCE: Derivative = (0, 0, 4)
"""The divergence of û in the chart."""

STRETCHES: tuple[Derivative, Derivative] = ((1, 0, 2), (0, 1, 3))
"""∂₁û₁ and ∂₂û₂, whose sum is the divergence."""

OUTFLOW: Derivative = (0, 0, 5)
"""On a side, the flow of û out of the cell, per unit of the side's parameter."""

EXCESS: tuple[Derivative, Derivative] = ((0, 0, 6), (0, 0, 7))
"""For each axis, the projection of ∂v to degree k, minus its projection to the usual degree ℓ."""

_DERIVATIVE_QUANTITIES = (ALONG_SIDE, DIVERGENCE, *EXCESS)  # These hold one derivative already.


def quantity_of(derivative: Derivative) -> Derivative:
    """The quantity that is differentiated, such as `VALUE` or `DIVERGENCE`."""
    return (0, 0, *derivative[2:])


def order_of(derivative: Derivative) -> int:
    """How many derivatives are taken in all."""
    order = derivative[0] + derivative[1]
    if quantity_of(derivative) in _DERIVATIVE_QUANTITIES:
        order += 1
    return order


def of_stream_function(derivative: Derivative) -> tuple[int, Derivative] | None:
    """Express a derivative through a stream function ψ: a scalar is ψ, and a flux is (∂₂ψ, -∂₁ψ).

    Returns:
        A sign and a derivative of ψ. The result is None for the divergence, which then vanishes,
        and for any other quantity that is neither the value nor a component of the flux.
    """
    x, y = derivative[:2]
    quantity = quantity_of(derivative)
    if quantity == VALUE:
        return 1, derivative
    if quantity == FLUX[0]:
        return 1, (x, y + 1)
    if quantity == FLUX[1]:
        return -1, (x + 1, y)
    return None
