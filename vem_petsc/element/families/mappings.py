"""Pull-backs between a chart and the surface, and transformations between a side and its edge."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from vem_petsc.element.derivatives import FLUX, VALUE, Derivative
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from vem_petsc.symbolic.graph import Node

_QUARTER_TURN = np.array([[0, -1], [1, 0]])


class ChartMetric(Protocol):
    """The expressions that a pull-back needs of a `surface.metric.Metric`.

    Attributes:
        jacobian: J (dim, 2).
        inverse: The left inverse G⁻¹Jᵀ (2, dim) of J.
        density: The area element ρ.
    """

    jacobian: Array
    inverse: Array
    density: "Node"


@dataclass(frozen=True)
class PullBack:
    """A linear map between a function's components in space and its *parts* in a chart.

    Attributes:
        parts: The name by which a form reads each part.
        to_space: Gives the matrix (components, parts) of the map.
        to_chart: Gives the left inverse of that matrix, which drops any normal component.
    """

    parts: tuple[Derivative, ...]
    to_space: Callable[[ChartMetric], Array]
    to_chart: Callable[[ChartMetric], Array]


IDENTITY = PullBack((VALUE,), lambda _: np.ones((1, 1)), lambda _: np.ones((1, 1)))
"""A scalar has the same value in the chart as on the surface."""

CONTRAVARIANT = PullBack(
    FLUX,
    to_space=lambda metric: metric.jacobian / metric.density,
    to_chart=lambda metric: metric.inverse * metric.density,
)
"""The contravariant Piola map u = J û / ρ.

The flow of u through a curve is that of û, and div u = div û / ρ.
"""

COVARIANT = PullBack(
    FLUX,
    to_space=lambda metric: metric.inverse.T @ _QUARTER_TURN,
    to_chart=lambda metric: (metric.jacobian @ _QUARTER_TURN).T,
)
"""The covariant Piola map after a quarter turn, u = J G⁻¹ (-û₂, û₁).

The circulation of u along a curve is the flow of û through it, and curl u = div û / ρ.
"""


class FieldWords(NamedTuple):
    """The words by which error messages describe a tangent field.

    Attributes:
        field: What such a field is called.
        known: The component that the dofs on an edge determine.
        other: The other component.
    """

    field: str
    known: str
    other: str


class Transformation(enum.Enum):
    """How the dofs on a cell's side follow from the stored dofs of the edge; see `mesh.links`."""

    VALUES = "Every cell on an edge has the same values."
    OUTFLOWS = "What flows out of the cells on an edge adds up to zero."
    CIRCULATIONS = "A side has its edge's values, with the other sign if it runs against the edge."

    @property
    def words(self) -> FieldWords:
        """How error messages describe a tangent field that has this transformation."""
        if self is Transformation.OUTFLOWS:
            return FieldWords("flux", "normal", "tangential")
        return FieldWords("field in H(curl)", "tangential", "normal")
