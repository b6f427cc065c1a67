"""The names of what a form may read of a function: its value, its derivatives, or its flux."""

Derivative = tuple[int, ...]
"""How often a function is differentiated along each chart coordinate.

An optional third entry selects one of the quantities below, such as a component of a flux. The
first two entries then differentiate that quantity in place of the value.
"""

VALUE: Derivative = (0, 0)
GRADIENT: tuple[Derivative, Derivative] = ((1, 0), (0, 1))
ALONG_SIDE: Derivative = (0, 0, 1)
"""On a side, the derivative by its parameter."""

FLUX: tuple[Derivative, Derivative] = ((0, 0, 2), (0, 0, 3))
"""The components in the chart of the field û that stands for a tangent vector J û / ρ."""
DIVERGENCE: Derivative = (0, 0, 4)
"""The divergence of û in the chart."""
STRETCHES: tuple[Derivative, Derivative] = ((1, 0, 2), (0, 1, 3))
"""∂₁û₁ and ∂₂û₂, whose sum is the divergence."""
OUTFLOW: Derivative = (0, 0, 5)
"""On a side, the flux of û out of the cell, per unit of the side's parameter."""
EXCESS: tuple[Derivative, Derivative] = ((0, 0, 6), (0, 0, 7))
"""In a cell, what each derivative of a scalar gains if it is projected to degree k and not ℓ."""


def order_of(derivative: Derivative) -> int:
    """How many derivatives are taken in all."""
    return sum(derivative[:2]) + ((0, 0, *derivative[2:]) in (ALONG_SIDE, DIVERGENCE, *EXCESS))


def of_stream_function(derivative: Derivative) -> tuple[int, Derivative] | None:
    """A quantity as a sign and a derivative of ψ, if a scalar is ψ and a flux is (∂₂ψ, -∂₁ψ).

    The result is None for the divergence, which then vanishes, and for what only sides have.
    """
    x, y, *part = derivative
    if not part:
        return 1, derivative
    if (0, 0, *part) == FLUX[0]:
        return 1, (x, y + 1)
    if (0, 0, *part) == FLUX[1]:
        return -1, (x + 1, y)
    return None
