"""Where the cells of a mesh are in space at present. A surface that moves has versions.

The position of a moving surface reads *constants* and *fields*. A constant is a symbol of the
charts like any other. A field is a function, which reaches the charts as a polynomial in each cell.
The embedding keeps those polynomials, which are parameters of the cells, up to date.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from vem_petsc.mesh.cells import Cells
from vem_petsc.surface.polynomial import Polynomial
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache


class Input(Protocol):
    """Something that a surface follows. Users change its values in place, without notice."""

    @property
    def value(self) -> Array:
        """The present values."""


class FieldState(NamedTuple):
    """A field on a rank's cells at one time.

    Attributes:
        parameters: (cells, n), the parameters of the field's polynomial.
        at_corners: (corners, components), the field's values at the vertices. The polynomials of a
            virtual function miss these by the error of its projection.
    """

    parameters: Array
    at_corners: Array


class Field(Input, Protocol):
    """A function in the position of a moving surface."""

    polynomial: Polynomial

    def state(self) -> FieldState:
        """The function as it is now. This does not communicate."""


@dataclass(frozen=True)
class Motion:
    """What the position of a surface reads. A surface that stands still reads nothing."""

    constants: Sequence[Input] = ()
    fields: Sequence[Field] = ()

    @property
    def inputs(self) -> list[Input]:
        """The constants and the fields."""
        return [*self.constants, *self.fields]


STILL = Motion()


class Embedding:
    """The present position of a rank's cells, and the owner of all that depends on it.

    Attributes:
        motion: What the position reads.
        is_moving: Whether it reads anything.
        version: A count that rises whenever `refresh` finds a change on this rank.
        states: The state of each field, as of that version.
    """

    def __init__(self, cells: Cells, motion: Motion) -> None:
        self.motion = motion
        self.is_moving = bool(motion.inputs)
        self.version = 0
        self.states: list[FieldState] = []
        self._parameters = cells.parameters
        self._values: list[Array] | None = None
        self._cache: Cache[object] = Cache()
        self.refresh()

    @property
    def cache(self) -> Cache[object]:
        """Results that depend on the position. They are discarded when the surface moves."""
        self.refresh()
        return self._cache

    def refresh(self) -> None:
        """Catch up with the present values of the inputs. This does not communicate."""
        if not self.is_moving:
            return
        values = [source.value for source in self.motion.inputs]
        if self._values is not None and all(map(np.array_equal, values, self._values)):
            return

        self.states = [field.state() for field in self.motion.fields]
        for field, state in zip(self.motion.fields, self.states, strict=True):
            first = field.polynomial.first
            self._parameters[:, first : first + field.polynomial.width] = state.parameters
        self._values = [value.copy() for value in values]
        self.version += 1
        self._cache.clear()
