"""Split an integrand into parts that each get their own degrees of projection and quadrature."""

from collections.abc import Hashable, Sequence

import numpy as np

from vem_petsc.element.derivatives import VALUE, order_of
from vem_petsc.forms.fields import Argument, DiscreteFunction, Space
from vem_petsc.forms.integrands.blocks import SplitSum, scalar_blocks, split_argument, split_terms
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, substitute, symbols_in
from vem_petsc.utilities.graphs import components


def split_load(node: Node) -> SplitSum:
    """Split a linear form into the terms that hold a known function, and the other terms."""
    symbols = [symbol for symbol in node.symbols if isinstance(symbol.source, DiscreteFunction)]
    return split_terms(node, symbols)


def split_uncoupled(nodes: Sequence[Node], test: Space) -> list[list[Node]]:
    """Split an integrand into the systems of equations that share no unknown.

    The integrand and each resulting system are given as one node for each chart.
    """
    if len(test.families) == 1:
        return [list(nodes)]
    argument = Argument(0, test)
    systems = _coupled_equations(nodes, argument)
    if len(systems) < 2:
        return [list(nodes)]
    return [[_restricted(node, argument, system) for node in nodes] for system in systems]


def _coupled_equations(nodes: Sequence[Node], test: Argument) -> list[list[int]]:
    """The components of the test function that occur, grouped by the unknowns that couple them.

    The groups are the connected components of a graph, which joins each equation to its unknowns.
    """
    # The equation of a component and the unknown of that component are one vertex.
    vertices: dict[Hashable, int] = {i: i for i in range(len(test.space.families))}
    edges = []
    equations = set()
    for node in nodes:
        for (slot,), terms in split_argument(scalar_blocks(node), test).items():
            equations.add(slot.component)
            for symbol in symbols_in(terms.values()):
                unknown = _unknown_of(symbol, test.space)
                if unknown is not None:
                    vertex = vertices.setdefault(unknown, len(vertices))
                    edges.append((slot.component, vertex))

    starts, ends = np.array(edges, np.int64).reshape(-1, 2).T
    _, labels = components(len(vertices), starts, ends)

    systems: dict[int, list[int]] = {}
    for equation in sorted(equations):
        systems.setdefault(int(labels[equation]), []).append(equation)
    return list(systems.values())


def _unknown_of(symbol: Symbol, test: Space) -> Hashable | None:
    """A key for the unknown that a symbol may belong to, or None if the symbol is plainly data.

    A known function counts as data if it is not differentiated and is not in the test space.
    """
    source = symbol.source
    if not isinstance(source, Argument | DiscreteFunction):
        return None
    if source.space.has_dofs_of(test):
        return symbol.component
    if isinstance(source, DiscreteFunction) and order_of(symbol.derivative or VALUE) == 0:
        return None
    return source, symbol.component


def _restricted(node: Node, test: Argument, equations: Sequence[int]) -> Node:
    """The terms of an integrand that belong to some components of the test function."""

    def zero_if_other_equation(symbol: Symbol) -> Node | None:
        is_other = symbol.source == test and symbol.component not in equations
        return ZERO if is_other else None

    return substitute(node, zero_if_other_equation)
