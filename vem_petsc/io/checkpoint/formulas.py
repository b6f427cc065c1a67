"""Store an expression as a list of arithmetic steps. Reading such a list cannot run any code.

docs/reference/checkpoint.md describes the steps.
"""

import json
from collections.abc import Sequence

import numpy as np

from vem_petsc.element.derivatives import VALUE
from vem_petsc.surface.faces import Warp
from vem_petsc.surface.level_set import POINT, Lift
from vem_petsc.surface.points import PARAMETERS
from vem_petsc.surface.polynomial import Polynomial
from vem_petsc.surface.spline import Spline
from vem_petsc.symbolic.calculus import COORDINATE
from vem_petsc.symbolic.graph import OPERATIONS, Node, Source, Symbol, apply, in_order, leaf, number
from vem_petsc.utilities.arrays import Array

_SOURCE_NAMES = {COORDINATE: "s", POINT: "x", PARAMETERS: "parameter"}

_Step = list[str | float]


def encoded(results: Sequence[Node], constants: Sequence[object] = ()) -> Array:
    """A formula as JSON bytes that list its steps, and which steps are its results."""
    positions = {node: position for position, node in enumerate(in_order(results))}
    formula = {
        "steps": [_step(node, positions, constants) for node in positions],
        "results": [positions[node] for node in results],
    }
    return np.frombuffer(json.dumps(formula).encode(), np.uint8)


def _step(node: Node, positions: dict[Node, int], constants: Sequence[object]) -> _Step:
    """A node as a name and its arguments. An operand is given by its position among the steps."""
    if node.operands:
        return [node.operation, *(positions[operand] for operand in node.operands)]
    if node.operation == "number":
        return ["number", node.value]

    symbol = node.value
    source = symbol.source
    orders = [] if symbol.derivative in (None, VALUE) else list(symbol.derivative)
    match source:
        case Warp():
            return ["warp", source.first, *orders]
        case Polynomial():
            kind = [source.first, source.degree, source.size, int(source.is_tensor)]
            return ["polynomial", *kind, symbol.component, *orders]
        case Lift() | Spline():
            return ["height", *orders]
    if source in _SOURCE_NAMES:
        return [_SOURCE_NAMES[source], symbol.component]
    return ["constant", [*map(id, constants)].index(id(source)), symbol.component]


class Decoder:
    """Decodes the formulas of one mesh, which then share their sources.

    Attributes:
        constants: The sources that the step "constant" refers to.
        height: The source that the step "height" refers to: a `Lift` or a `Spline`.
    """

    def __init__(self) -> None:
        self.constants: Sequence[Source] = ()
        self.height: Source | None = None
        self._warps: dict[int, Warp] = {}
        self._polynomials: dict[int, Polynomial] = {}

    def __call__(self, text: Array) -> list[Node]:
        """The inverse of `encoded`."""
        formula = json.loads(text.tobytes())
        nodes: list[Node] = []
        for name, *arguments in formula["steps"]:
            if name in OPERATIONS:
                nodes.append(apply(name, *(nodes[position] for position in arguments)))
            elif name == "number":
                nodes.append(number(*arguments))
            else:
                nodes.append(leaf(self._symbol(name, [int(argument) for argument in arguments])))
        return [nodes[position] for position in formula["results"]]

    def polynomial(self, first: int, degree: int, size: int, is_tensor: int = 0) -> Polynomial:
        """The one polynomial whose parameters start at the number `first`."""
        if first not in self._polynomials:
            self._polynomials[first] = Polynomial(first, degree, size, bool(is_tensor))
        return self._polynomials[first]

    def _symbol(self, name: str, arguments: list[int]) -> Symbol:
        match name, arguments:
            case "s", [axis]:
                return Symbol(COORDINATE, axis)
            case "x", [axis]:
                return POINT[axis].value
            case "parameter", [index]:
                return PARAMETERS[index].value
            case "constant", [index, component]:
                return Symbol(self.constants[index], component, None)
            case "warp", [first, *orders]:
                return Symbol(self._warps.setdefault(first, Warp(first)), 0, _derivative(orders))
            case "polynomial", [first, degree, size, is_tensor, component, *orders] if (
                component < size
            ):
                polynomial = self.polynomial(first, degree, size, is_tensor)
                return Symbol(polynomial, component, _derivative(orders))
            case "height", orders if self.height is not None:
                return Symbol(self.height, 0, _derivative(orders))
        raise KeyError(name)


def _derivative(orders: list[int]) -> tuple[int, int]:
    i, j = orders or (0, 0)
    if min(i, j) < 0:
        raise KeyError(f"derivative {orders}")
    return i, j
