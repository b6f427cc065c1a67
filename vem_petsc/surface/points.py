"""Points in a chart, and sources for the data that such points carry."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.symbolic.graph import Node, SamplePoints, Symbol, leaf
from vem_petsc.utilities.arrays import Array


@dataclass
class ChartPoints:
    """The points at which a `Source` is sampled.

    Apart from their first axes, the two arrays broadcast against each other.

    Attributes:
        coordinates: The chart coordinates (2, ...).
        parameters: The `PARAMETERS` (parameters, ...) of the cell in which each point lies.
    """

    coordinates: Array
    parameters: Array

    def first(self, is_chosen: Array) -> "ChartPoints":
        """The first of the points that a mask chooses, as a set of one point."""
        shape = self.coordinates.shape[1:]
        index = np.unravel_index(np.broadcast_to(is_chosen, shape).argmax(), shape)
        parameters = [np.broadcast_to(row, shape)[index] for row in self.parameters]
        return ChartPoints(self.coordinates[:, *index, None], np.reshape(parameters, (-1, 1)))


class Attribute:
    """A source whose values are `read(points)`, an array (components, ...).

    `attribute[i]` is the node of component i. Its derivatives in the chart are taken to be zero.
    """

    def __init__(self, read: Callable[[SamplePoints], Array | Sequence[Array]]) -> None:
        self._read = read

    def __getitem__(self, component: int) -> Node:
        return leaf(Symbol(self, component, derivative=None))

    def sample(self, points: SamplePoints, symbols: list[Symbol]) -> list[Array]:
        """The values of some components at the points."""
        values = self._read(points)
        return [values[symbol.component] for symbol in symbols]


PARAMETERS = Attribute(lambda points: points.parameters)
"""The numbers that each cell stores for its chart. With them, one formula gives many charts."""


def parameters(first: int, *shape: int) -> Array:
    """An array of the nodes of consecutive `PARAMETERS`, from the number `first` on."""
    nodes = [PARAMETERS[first + i] for i in range(math.prod(shape))]
    return np.array(nodes, object).reshape(shape)
