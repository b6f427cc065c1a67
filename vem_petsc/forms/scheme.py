"""The choices that turn an integrand into a discrete one: projection and quadrature degrees."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from vem_petsc.element.projectors import VALUE, Derivative
from vem_petsc.symbolic.calculus import COORDINATE, polynomial_degree
from vem_petsc.symbolic.graph import Node, Symbol

_EXTRA_DEGREES = 2  # For a coefficient that is no polynomial.
_MAX_EXTRA_DEGREES = 12


@dataclass(frozen=True)
class Scheme:
    """The arguments of `functionspace`. Degree 0 stands for one value in each cell."""

    degree: int
    stabilization: str
    gradient_degree: int | None
    value_degree: int


def gradient_degree(scheme: Scheme, terms: Mapping[tuple[Derivative, Derivative], Node]) -> int:
    """The degree ℓ of the projected gradient, for an operator with these coefficients.

    A bilinear form and its action have the same `terms`, and so get the same degree.
    """
    return scheme.degree - 1 if scheme.gradient_degree is None else scheme.gradient_degree


def quadrature_degree(integrand: Node, gradient_degrees: Mapping[int, int]) -> int:
    """Exact for a polynomial integrand, and never below what the element itself needs.

    Args:
        integrand: The integrand, with its measure.
        gradient_degrees: ℓ for each order k that occurs in it.
    """

    def of_symbol(symbol: Symbol) -> float:
        if symbol.source is COORDINATE:
            return 1
        if not hasattr(symbol.source, "scheme") or symbol.derivative is None:
            return math.inf
        k = symbol.source.scheme.degree
        return k if symbol.derivative == VALUE else gradient_degrees[k] + 1 - sum(symbol.derivative)

    least = 2 * max([1, *gradient_degrees, *gradient_degrees.values()])
    degree = polynomial_degree(integrand, of_symbol)
    if degree == math.inf:
        return least + _EXTRA_DEGREES
    return min(max(least, int(degree)), least + _MAX_EXTRA_DEGREES)
