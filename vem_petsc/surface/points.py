"""Points in a chart, and the data of their cells that a chart may depend on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from vem_petsc.symbolic.graph import Node, Symbol, leaf
from vem_petsc.utilities.arrays import Array


@dataclass
class ChartPoints:
    """The points at which a `Source` is sampled. The arrays broadcast after their first axis.

    Attributes:
        coordinates: (2, ...).
        parameters: (parameters, ...), of each point's cell.
    """

    coordinates: Array
    parameters: Array


class Attribute:
    """A source whose values `read(points)` gives, as an array (components, ...).

    Its derivatives in the chart are taken to be zero. Indexing it gives a component as a node.
    """

    def __init__(self, read: Callable[[Any], Any]) -> None:
        self._read = read

    def __getitem__(self, component: int) -> Node:
        return leaf(Symbol(self, component, None))

    def sample(self, points: ChartPoints, symbols: list[Symbol]) -> list[Array]:
        """The values of some of its components."""
        values = self._read(points)
        return [values[symbol.component] for symbol in symbols]


PARAMETERS = Attribute(lambda points: points.parameters)
"""The numbers that each cell stores for its chart, which may so differ from cell to cell."""
