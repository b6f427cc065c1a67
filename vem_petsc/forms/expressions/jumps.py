"""The stabilisation of a term on interior edges that damps the jump of a flux or of a gradient.

Upwinding and interior penalties see the tangential component of a flux only through its
projection. They would not damp the short waves that the projection misses. So a term is added for
each of the two cells: the same coefficient times the gaps of the test and the trial function. A
*gap* is the exact flow through the side minus the flow of the projection; see `element.gaps`.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from vem_petsc.forms.expressions.sides import SideFlux
from vem_petsc.forms.fields import Argument
from vem_petsc.symbolic.graph import ZERO, Node, Source, apply, symbols_in

_TEST = 0
_TRIAL = 1

_FluxBySide = Mapping[int, SideFlux]
"""The flux of one component on the "+" side (0) and on the "-" side (1) of an edge."""


class _Component(NamedTuple):
    """One component of a function or of an argument."""

    source: Source
    number: int


def gap_penalty(node: Node, densities: Sequence[Node], length: Node) -> Node:
    """The stabilisation that is to be added to an integrand on interior edges.

    Args:
        node: The integrand.
        densities: The area element ρ on the "+" side and on the "-" side.
        length: The length of the edge per unit of its parameter.
    """
    fluxes: dict[_Component, dict[int, SideFlux]] = {}
    for symbol in symbols_in([node]):
        flux = SideFlux.of(symbol)
        if flux is not None:
            component = _Component(symbol.source, symbol.component)
            fluxes.setdefault(component, {})[symbol.side] = flux

    # In a linear form, the known functions take the place of the trial function.
    is_bilinear = any(_is_argument(symbol.source, _TRIAL) for symbol in node.symbols)
    tests = []
    operands = []
    for component, by_side in fluxes.items():
        if len(by_side) < 2:
            continue  # A jump needs both sides.
        if _is_argument(component.source, _TEST):
            tests.append(by_side)
        elif _is_argument(component.source, _TRIAL) or not is_bilinear:
            operands.append(by_side)

    total = ZERO
    for v, u in itertools.product(tests, operands):
        if not v[0].family.has_dofs_of(u[0].family):
            continue
        damping = _damping(node, v, u, densities, length)
        if damping is None:
            continue
        if not is_bilinear:  # The slope of a nonlinear flux may be infinite.
            is_finite = apply("less", apply("absolute", damping), math.inf)
            damping = apply("where", is_finite, damping, 0.0)
        total += damping * (v[0].gap * u[0].gap + v[1].gap * u[1].gap)
    return total


def _damping(
    node: Node, v: _FluxBySide, u: _FluxBySide, densities: Sequence[Node], length: Node
) -> Node | None:
    """The coefficient of the product of the tangential components, averaged over the two sides.

    A central flux has opposite coefficients on the two sides, so its damping is zero. The result is
    None if either side has no such term.
    """
    plus, minus = (u[side].slope(v[side].slope(node)) * densities[side] ** 2 for side in (0, 1))
    if plus is ZERO or minus is ZERO:
        return None

    damping = (plus + minus) / (2 * length**4)
    family = v[0].family
    if family.is_continuous:  # An interior penalty grows as k², which would stiffen a plate.
        damping /= family.degree**2
    return damping


def _is_argument(source: Source, number: int) -> bool:
    return isinstance(source, Argument) and source.number == number
