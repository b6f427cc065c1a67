"""How a family's functions get from a cell's chart to the surface, and its dofs to the edges."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from vem_petsc.element.derivatives import FLUX, VALUE, Derivative
from vem_petsc.utilities.arrays import Array

_QUARTER_TURN = np.array([[0, -1], [1, 0]])


class Frame(Protocol):
    """A chart's J (dim, 2), its left inverse G⁻¹Jᵀ and its area element ρ, as expressions."""

    jacobian: Array
    inverse: Array
    density: Any


@dataclass(frozen=True)
class PullBack:
    """A linear map between a function's entries in space and its parts in a chart.

    Attributes:
        parts: The names of the parts.
        to_space: Gives the matrix (entries, parts).
        to_chart: Gives its left inverse, which drops what is normal to the surface.
    """

    parts: tuple[Derivative, ...]
    to_space: Callable[[Frame], Array]
    to_chart: Callable[[Frame], Array]


IDENTITY = PullBack((VALUE,), lambda _: np.ones((1, 1)), lambda _: np.ones((1, 1)))
"""A scalar has the same value in the chart as on the surface."""

CONTRAVARIANT = PullBack(
    FLUX,
    to_space=lambda frame: frame.jacobian / frame.density,
    to_chart=lambda frame: frame.inverse * frame.density,
)
"""Piola's map u = J û / ρ. The flow of u through a curve is that of û, and div u = div û / ρ."""

COVARIANT = PullBack(
    FLUX,
    to_space=lambda frame: frame.inverse.T @ _QUARTER_TURN,
    to_chart=lambda frame: (frame.jacobian @ _QUARTER_TURN).T,
)
"""The map u = J G⁻¹ (-û₂, û₁).

The circulation of u along a curve is the flow of û through it, and curl u = div û / ρ.
"""


class Transformation(enum.Enum):
    """How the dofs on a cell's side follow from those that a vector stores; see `mesh.links`."""

    VALUES = "Every cell on an edge has the same values."
    OUTFLOWS = "What flows out of the cells on an edge adds up to zero."
    CIRCULATIONS = "A side has its edge's values, with the other sign if it runs against the edge."

    @property
    def words(self) -> tuple[str, str, str]:
        """For messages: the name of a tangent field, its known component, and the other one."""
        if self is Transformation.OUTFLOWS:
            return "flux", "normal", "tangential"
        return "field in H(curl)", "tangential", "normal"
