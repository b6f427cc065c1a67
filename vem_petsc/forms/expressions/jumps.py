"""The stabilisation of a term on interior edges that damps the jump of a flux or of a gradient.

Upwinding and interior penalties see one component of a flux only through its projection. They
would leave the waves that the projection misses undamped. So their coefficient also weighs the gaps
of both cells.
"""

import itertools
import math
from collections.abc import Sequence

from vem_petsc.forms.expressions.sides import SideFlux
from vem_petsc.forms.fields import Argument
from vem_petsc.symbolic.graph import ZERO, Node, Source, apply, symbols_in

_Field = tuple[Source, int]


def gap_penalty(node: Node, densities: Sequence[Node], length: Node) -> Node:
    """The stabilisation of an integrand.

    Args:
        node: The integrand.
        densities: The area element ρ of the "+" and of the "-" side.
        length: The length of the edge per unit of its parameter.
    """
    fields: dict[_Field, dict[int, SideFlux]] = {}
    for flux in filter(None, map(SideFlux.of, symbols_in([node]))):
        symbol = flux.outflow
        fields.setdefault((symbol.source, symbol.component), {})[symbol.side] = flux
    numbers = {s.source.number for s in node.symbols if isinstance(s.source, Argument)}
    tests = [field for field in fields if _is_argument(field, 0)]
    if 1 in numbers:
        operands = [field for field in fields if _is_argument(field, 1)]
    else:
        operands = [field for field in fields if field not in tests]

    total = ZERO
    for test, operand in itertools.product(tests, operands):
        v = fields[test]
        u = fields[operand]
        if len(v) < 2 or len(u) < 2 or not v[0].family.has_dofs_of(u[0].family):
            continue
        # The sum over both sides is the damping. A central flux has opposite coefficients there.
        first, second = (u[i].slope(v[i].slope(node)) * densities[i] ** 2 for i in (0, 1))
        if first is ZERO or second is ZERO:
            continue
        damping = (first + second) / (2 * length**4)
        if v[0].family.is_continuous:  # A penalty grows as k², which would stiffen a plate.
            damping /= v[0].family.degree ** 2
        if 1 not in numbers:  # The slope of a nonlinear flux may be infinite.
            is_finite = apply("less", apply("absolute", damping), math.inf)
            damping = apply("where", is_finite, damping, 0.0)
        total += damping * (v[0].gap * u[0].gap + v[1].gap * u[1].gap)
    return total


def _is_argument(field: _Field, number: int) -> bool:
    return isinstance(field[0], Argument) and field[0].number == number
